//! Testing for an ion whose prepared state is the dark one.
//!
//! A lost ion then reads +1, as one that is left alone does. So only a pulse that is known to flip the qubit shows
//! that the ion is there. Such pulses are taken from the rows that are being measured anyway.

use iontwin_estimators::series::mean;
use iontwin_lab::{Limits, Row, Setting};

/// A witness has this many settings, so that a drift does not spoil it by spoiling one.
const SETTINGS: usize = 4;
/// It must flip this share of the shots. Less could not be told from a readout error in a short test.
const LEAST_FLIPPED: f64 = 0.35;
/// A row that has flipped this share is as good as any other, and the shortest of those is the steadiest.
const WELL_FLIPPED: f64 = 0.7;
/// The ion is there if a test flips this share of what the witness did at first.
const PRESENT: f64 = 0.45;
/// Readout errors are taken to flip at most this share of the shots.
const WORST_READOUT: f64 = 0.1;
/// Rows are beyond luck if readout errors would give them less often than this.
const LUCK: f64 = 1e-3;

/// Settings that flip the qubit under one waveform.
#[derive(Clone, Debug)]
pub(super) struct Witness {
    settings: Vec<Setting>,
    /// The share of the shots that they flip.
    flipped: f64,
    /// Whether the rows that proposed it flipped too often for readout errors, so that an ion was there.
    has_seen_an_ion: bool,
}

/// A bound on the log of the chance that readout errors flip this `share` of the `shots`: −n·KL(share ‖ error).
fn log_chance(share: f64, shots: u32) -> f64 {
    let term = |seen: f64, chance: f64| if seen > 0.0 { seen * (seen / chance).ln() } else { 0.0 };
    -f64::from(shots) * (term(share.min(1.0), WORST_READOUT) + term(1.0 - share, 1.0 - WORST_READOUT))
}

impl Witness {
    /// The likeliest among `rows`, by the share of each that is `flipped`. Luck may have picked them.
    pub fn proposed(rows: &[Row], flipped: impl Fn(&Row) -> f64) -> Option<Self> {
        let length = |row: &Row| row.setting.time - row.setting.start;
        let mut good: Vec<&Row> =
            rows.iter().filter(|row| length(row) > 0.0 && flipped(row) >= LEAST_FLIPPED).collect();
        let merit = |row: &Row| flipped(row).min(WELL_FLIPPED);
        good.sort_by(|a, b| merit(b).total_cmp(&merit(a)).then(length(a).total_cmp(&length(b))));
        good.truncate(SETTINGS);
        let settings: Vec<Setting> = good.iter().map(|row| row.setting).collect();
        // The best k of n rows can be picked in at most Π n/i ways.
        let picks = |place: usize| (rows.len() as f64 / place as f64).ln();
        let of_a_row = |(place, row): (usize, &&Row)| log_chance(flipped(row), row.setting.shots) + picks(place);
        let has_seen_an_ion = (1..).zip(&good).map(of_a_row).sum::<f64>() < LUCK.ln();
        (!settings.is_empty()).then(|| Self { settings, flipped: mean(good.into_iter().map(flipped)), has_seen_an_ion })
    }

    /// The same, if a fresh test of it has `flipped` enough.
    pub fn confirmed(self, flipped: f64) -> Option<Self> {
        (flipped >= LEAST_FLIPPED).then_some(Self { flipped, ..self })
    }

    /// If it is not confirmed, though it has seen an ion: the same, to wait for that ion with.
    pub fn for_waiting(self) -> Option<Self> {
        self.has_seen_an_ion.then_some(Self { flipped: LEAST_FLIPPED, ..self })
    }

    /// A test of about this many `shots`.
    pub fn test(&self, shots: u32, limits: &Limits) -> Vec<Setting> {
        let each = shots.div_ceil(self.settings.len() as u32).min(limits.max_shots.max(1));
        let with_its_shots = |mut setting: Setting| {
            setting.shots = each;
            setting
        };
        self.settings.iter().copied().cycle().take(shots.div_ceil(each) as usize).map(with_its_shots).collect()
    }

    /// Whether a test that has `flipped` this share shows the ion.
    pub fn sees_the_ion(&self, flipped: f64) -> bool {
        flipped >= PRESENT * self.flipped
    }
}
