//! Lab time: what a run has asked of its lab, and how long that takes.

use serde::{Deserialize, Serialize};

/// All that a run has asked of its lab so far. Whole numbers, so that a resumed run finds its clock exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// Waveforms loaded.
    pub loads: u64,
    /// Calls of `measure`.
    pub calls: u64,
    /// Settings measured.
    pub rows: u64,
    /// Their shots.
    pub shots: u64,
}

impl Usage {
    /// Counts one more setting.
    pub fn add_row(&mut self, shots: u32) {
        self.rows = self.rows.saturating_add(1);
        self.shots = self.shots.saturating_add(shots.into());
    }
}

/// How long each thing takes a lab, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timing {
    /// A shot, with its cooling and detection.
    pub shot: f64,
    /// Changing to another setting.
    pub row: f64,
    /// A call of `measure`, beyond its rows.
    pub call: f64,
    /// Loading a waveform.
    pub load: f64,
}

impl Default for Timing {
    /// Assumed, as typical of an optical-qubit lab.
    fn default() -> Self {
        Self { shot: 3e-3, row: 2e-3, call: 0.1, load: 1.0 }
    }
}

impl Timing {
    /// The lab time that `usage` takes.
    pub fn seconds(&self, usage: Usage) -> f64 {
        self.shot * usage.shots as f64
            + self.row * usage.rows as f64
            + self.call * usage.calls as f64
            + self.load * usage.loads as f64
    }
}

/// Seconds, minutes or hours, whichever suits.
pub fn duration_in_words(seconds: f64) -> String {
    match seconds {
        0.5..1.5 => "1 second".into(),
        ..120.0 => format!("{seconds:.0} seconds"),
        ..600.0 => format!("{:.1} minutes", seconds / 60.0),
        ..7200.0 => format!("{:.0} minutes", seconds / 60.0),
        _ => format!("{:.1} hours", seconds / 3600.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_said_in_the_unit_that_suits() {
        let words = [1.2, 59.0, 150.0, 1800.0, 9000.0].map(duration_in_words);
        assert_eq!(words, ["1 second", "59 seconds", "2.5 minutes", "30 minutes", "2.5 hours"]);
    }
}
