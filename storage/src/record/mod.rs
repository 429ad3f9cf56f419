//! Everything that a run asked of its lab and got back: kept as it happens, stored, and played again.

mod journal;
mod recorder;
mod replay;
mod run_file;

pub use journal::Journal;
pub use recorder::{Recorder, ScanSpan};
pub use replay::Replay;

use iontwin_lab::{Limits, Measurements, Waveform};
use serde::{Deserialize, Serialize};

/// What identifies a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RunInfo {
    /// The scenario as TOML, with every override applied.
    pub scenario: String,
    /// The seed.
    pub seed: u64,
    /// The kind of backend: `twin`, `replay`, `rpc` or `python`.
    pub backend: String,
}

/// A waveform and the scans taken while it was loaded.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Segment {
    /// `None` before the first load.
    pub waveform: Option<Waveform>,
    /// One entry for each call of `measure`, with the rows that `measure_more` added.
    pub scans: Vec<Measurements>,
}

/// A run's exchange with its lab, in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Recording {
    /// The limits that the lab reported.
    pub limits: Option<Limits>,
    /// What was loaded and measured.
    pub segments: Vec<Segment>,
}

impl Recording {
    fn add_waveform(&mut self, waveform: Waveform) {
        self.segments.push(Segment { waveform: Some(waveform), scans: Vec::new() });
    }

    fn add_scan(&mut self, scan: Measurements) {
        match self.segments.last_mut() {
            Some(segment) => segment.scans.push(scan),
            None => self.segments.push(Segment { waveform: None, scans: vec![scan] }),
        }
    }

    /// The scan that was taken last, unless a waveform has been loaded since.
    fn open_scan(&mut self) -> Option<&mut Measurements> {
        self.segments.last_mut()?.scans.last_mut()
    }

    /// Every waveform, in the order loaded.
    pub fn waveforms(&self) -> impl Iterator<Item = &Waveform> {
        self.segments.iter().flat_map(|segment| &segment.waveform)
    }

    /// Every scan, in the order taken.
    pub fn scans(&self) -> impl Iterator<Item = &Measurements> {
        self.segments.iter().flat_map(|segment| &segment.scans)
    }
}

/// A row, with all that its lab gave beside it.
#[derive(Debug)]
struct RecordedRow {
    row: iontwin_lab::Row,
    photon_counts: Option<Vec<u32>>,
    /// The lab's own timestamp, in seconds.
    clock: Option<f64>,
}

fn recorded_rows(scan: &Measurements) -> impl Iterator<Item = RecordedRow> {
    scan.rows().iter().enumerate().map(|(index, &row)| RecordedRow {
        row,
        photon_counts: scan.photon_counts().get(index).cloned(),
        clock: scan.clock().get(index).copied(),
    })
}

/// Answers `settings` with recorded rows, so that a file's rounding never reaches the settings.
fn answer(
    settings: &[iontwin_lab::Setting],
    rows: Vec<RecordedRow>,
) -> Result<Measurements, iontwin_lab::BackendError> {
    let outcomes = rows.iter().map(|recorded| recorded.row.outcome).collect();
    let clock = rows.iter().filter_map(|recorded| recorded.clock).collect();
    let measurements = Measurements::pair(settings, outcomes).map_err(iontwin_lab::BackendError::BadReply)?;
    let photon_counts = rows.into_iter().filter_map(|recorded| recorded.photon_counts).collect();
    Ok(measurements.with_photon_counts(photon_counts).with_clock(clock))
}
