//! The one measurement type that serves every experiment.

use std::sync::Arc;

/// The highest order of a sideband, red or blue.
pub const HIGHEST_SIDEBAND: u32 = 20;

/// The most rows in one table.
pub const MAX_ROWS: usize = 5_000_000;
/// The most shots in one row.
pub const MAX_SHOTS: u32 = 1_000_000_000;

/// One point of an experiment: prepare, drive from `start` to `time`, and measure along `basis`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Setting {
    /// When the drive is switched on, in µs from the start of the waveform.
    pub start: f64,
    /// When it is switched off.
    pub time: f64,
    /// The laser detuning δL, in rad/µs.
    pub detuning: f64,
    /// The prepared Bloch vector.
    pub prep: [f64; 3],
    /// The unit vector along which +1 is counted.
    pub basis: [f64; 3],
    /// How often the experiment is repeated.
    pub shots: u32,
}

/// A setting's rounded times and detuning, its rounded directions, and its shots.
pub type SettingKey = ([i64; 3], [i64; 6], u32);

impl Setting {
    /// The Bloch vector of |0⟩.
    pub const UP: [f64; 3] = [0.0, 0.0, 1.0];

    /// A shut-off point: prepare |0⟩, drive from 0 to `time`, and measure along z.
    pub fn new(time: f64, detuning: f64, shots: u32) -> Self {
        Self { start: 0.0, time, detuning, prep: Self::UP, basis: Self::UP, shots }
    }

    /// The same, with the drive switched on at `start`.
    pub fn starting_at(self, start: f64) -> Self {
        Self { start, ..self }
    }

    /// The same, with another preparation and basis.
    pub fn between(self, prep: [f64; 3], basis: [f64; 3]) -> Self {
        Self { prep, basis, ..self }
    }

    /// Reads `z+`, `-x`, `Y` and the like as a unit vector.
    pub fn axis(name: &str) -> Option<[f64; 3]> {
        const SIGNS: [char; 3] = ['+', '-', '−'];
        let name = name.trim();
        let letter = name.strip_prefix(SIGNS).or(name.strip_suffix(SIGNS)).unwrap_or(name);
        let mut vector = [0.0; 3];
        vector[["x", "y", "z"].iter().position(|axis| axis.eq_ignore_ascii_case(letter))?] =
            if name.contains(&SIGNS[1..]) { -1.0 } else { 1.0 };
        Some(vector)
    }

    /// The name of a vector along an axis, such as `z+`.
    pub fn axis_name(vector: [f64; 3]) -> Option<&'static str> {
        ["z+", "z-", "x+", "x-", "y+", "y-"].into_iter().find(|name| Self::axis(name) == Some(vector))
    }

    /// Why no lab could carry this out, if so.
    pub fn fault(&self) -> Option<String> {
        // Vectors typed with two or three digits are not quite of unit length.
        const ROUNDING: f64 = 0.02;
        let length = |[x, y, z]: [f64; 3]| (x * x + y * y + z * z).sqrt();
        let numbers = [[self.start, self.time, self.detuning], self.prep, self.basis];
        Some(if !numbers.as_flattened().iter().all(|x| x.abs() <= 1e15) {
            "a value is not a number below 1e15".into()
        } else if self.time < self.start {
            format!("the drive is switched off at {} µs, before it is switched on at {} µs", self.time, self.start)
        } else if length(self.prep) > 1.0 + ROUNDING {
            format!("the prepared Bloch vector has length {:.3}, above 1", length(self.prep))
        } else if (length(self.basis) - 1.0).abs() > ROUNDING {
            format!("the basis vector has length {:.3}, not 1", length(self.basis))
        } else if !(1..=MAX_SHOTS).contains(&self.shots) {
            format!("{} shots is outside 1 to {MAX_SHOTS}", self.shots)
        } else {
            return None;
        })
    }

    /// A key that survives the rounding of unit conversions.
    #[doc(hidden)]
    pub fn key(&self) -> SettingKey {
        // An irrational scale keeps round numbers away from the edges between keys.
        let round = |x: f64| (x * std::f64::consts::E * 1e7).round() as i64;
        let [a, b, c] = self.prep;
        let [d, e, f] = self.basis;
        ([self.start, self.time, self.detuning].map(round), [a, b, c, d, e, f].map(round), self.shots)
    }
}

/// What one setting gave.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// How many shots gave +1 along the basis. A table of rounded fractions can make this fractional.
    Count(f64),
    /// An analogue readout, affine in the population.
    Signal {
        /// Its value, in any unit.
        value: f64,
        /// Its standard deviation.
        err: f64,
    },
}

/// A setting and its outcome.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row {
    /// What was asked for.
    pub setting: Setting,
    /// What came back.
    pub outcome: Outcome,
}

impl Row {
    /// The fraction of +1 outcomes, or the analogue value.
    pub fn value(&self) -> f64 {
        match self.outcome {
            Outcome::Count(count) => count / f64::from(self.setting.shots),
            Outcome::Signal { value, .. } => value,
        }
    }

    /// The same, had the other outcome been counted. A signal is left alone: which way it points is fitted.
    pub fn swapped(self) -> Self {
        match self.outcome {
            Outcome::Count(count) => Self { outcome: Outcome::Count(f64::from(self.setting.shots) - count), ..self },
            Outcome::Signal { .. } => self,
        }
    }

    /// The same, with the basis turned over along `axis`, which is 0 for x, 1 for y and 2 for z.
    pub fn flipped(mut self, axis: usize) -> Self {
        if let Some(component) = self.setting.basis.get_mut(axis) {
            *component = 0.0 - *component;
        }
        self
    }

    /// Why no lab could have given this row, if so.
    pub fn fault(&self) -> Option<String> {
        let shots = self.setting.shots;
        self.setting.fault().or_else(|| match self.outcome {
            Outcome::Count(count) if !(0.0..=f64::from(shots)).contains(&count) => {
                Some(format!("the count {count} is outside 0 to its {shots} shots"))
            }
            Outcome::Signal { value, err } if !(value.abs() < 1e100 && (1e-100..1e100).contains(&err)) => {
                Some(format!("the signal {value} ± {err} needs a finite value and a positive error"))
            }
            _ => None,
        })
    }
}

/// A table of rows, in any order. Every row is possible, and all are counts or all are signals.
///
/// A fit looks for drift and dark spells along the rows' order, or along their clock if they have one.
#[derive(Clone, Debug, Default)]
pub struct Measurements {
    /// Shared, since a run keeps each scan both for its record and for its fit.
    rows: Arc<Vec<Row>>,
    photon_counts: Vec<Vec<u32>>,
    clock: Vec<f64>,
    sidebands: Vec<i32>,
    waits: Vec<f64>,
    lines: Vec<usize>,
    is_noise_unknown: bool,
}

impl PartialEq for Measurements {
    /// Where in a file the rows stood is no part of the data.
    fn eq(&self, other: &Self) -> bool {
        self.rows == other.rows
            && self.photon_counts == other.photon_counts
            && self.clock == other.clock
            && self.sidebands == other.sidebands
            && self.waits == other.waits
    }
}

impl Measurements {
    /// Checks `rows`. The error has the index of the first bad row, and its fault.
    pub fn new(rows: Vec<Row>) -> Result<Self, (usize, String)> {
        let kind = |row: &Row| std::mem::discriminant(&row.outcome);
        for (index, row) in rows.iter().enumerate() {
            let mixed = (kind(row) != kind(&rows[0])).then(|| "counts and analogue signals are mixed".to_owned());
            if let Some(fault) = row.fault().or(mixed) {
                return Err((index, fault));
            }
        }
        Ok(Self { rows: Arc::new(rows), ..Self::default() })
    }

    /// Pairs each setting with its outcome, as a backend does.
    pub fn pair(settings: &[Setting], outcomes: Vec<Outcome>) -> Result<Self, String> {
        if settings.len() != outcomes.len() {
            return Err(format!(
                "{} settings were asked for, and {} results came back",
                settings.len(),
                outcomes.len()
            ));
        }
        let rows = settings.iter().zip(outcomes).map(|(&setting, outcome)| Row { setting, outcome });
        Self::new(rows.collect()).map_err(|(index, fault)| format!("setting {}: {fault}", index + 1))
    }

    /// Attaches, for each row, how many shots gave 0, 1, 2, … photons. Ignored unless there is one for each row.
    pub fn with_photon_counts(self, histograms: Vec<Vec<u32>>) -> Self {
        if histograms.len() == self.rows.len() { Self { photon_counts: histograms, ..self } } else { self }
    }

    /// Attaches the time at which each row was taken, in seconds. Ignored unless each row has a finite one.
    pub fn with_clock(self, seconds: Vec<f64>) -> Self {
        let is_whole = seconds.len() == self.rows.len() && seconds.iter().all(|time| time.abs() < 1e100);
        if is_whole { Self { clock: seconds, ..self } } else { self }
    }

    /// Attaches the quanta that each row's transition adds to the motion: 0 on the carrier, 1 on the blue sideband and −1 on the red.
    /// Ignored unless each row has one, of at most [`HIGHEST_SIDEBAND`].
    pub fn with_sidebands(self, orders: Vec<i32>) -> Self {
        let is_whole =
            orders.len() == self.rows.len() && orders.iter().all(|order| order.unsigned_abs() <= HIGHEST_SIDEBAND);
        if is_whole { Self { sidebands: orders, ..self } } else { self }
    }

    /// Attaches how long the ion waited between its cooling and each row's pulse, in µs. Ignored unless each row has a
    /// finite wait that is not negative.
    pub fn with_waits(self, waits: Vec<f64>) -> Self {
        let is_whole = waits.len() == self.rows.len() && waits.iter().all(|wait| (0.0..1e100).contains(wait));
        if is_whole { Self { waits, ..self } } else { self }
    }

    /// Each row's sideband. Empty if that is not known.
    pub fn sidebands(&self) -> &[i32] {
        &self.sidebands
    }

    /// Each row's wait after cooling, in µs. Empty if that is not known.
    pub fn waits(&self) -> &[f64] {
        &self.waits
    }

    /// Attaches the line of a text file that each row came from.
    #[doc(hidden)]
    pub fn with_lines(self, lines: Vec<usize>) -> Self {
        Self { lines, ..self }
    }

    /// Says that the signals' error bars are only a first guess. A fit then takes the noise from its residuals.
    pub fn with_unknown_noise(self) -> Self {
        Self { is_noise_unknown: self.is_analogue(), ..self }
    }

    /// Whether the signals' error bars are only a first guess.
    pub fn is_noise_unknown(&self) -> bool {
        self.is_noise_unknown
    }

    /// The same table with each row changed, given its index, and with its noise known. The error is as for [`Self::new`].
    pub fn changed(&self, change: impl Fn(usize, Row) -> Row) -> Result<Self, (usize, String)> {
        let rows = self.rows.iter().enumerate().map(|(index, &row)| change(index, row)).collect();
        let (sidebands, waits) = (self.sidebands.clone(), self.waits.clone());
        Ok(Self { clock: self.clock.clone(), sidebands, waits, lines: self.lines.clone(), ..Self::new(rows)? })
    }

    /// When each row was taken, in seconds. Empty if that is not known.
    pub fn clock(&self) -> &[f64] {
        &self.clock
    }

    /// The line that the row with this index came from, if it was read from a text file.
    pub fn line(&self, row: usize) -> Option<usize> {
        self.lines.get(row).copied()
    }

    /// The rows with these `indices`, in that order.
    pub fn select(&self, indices: &[usize]) -> Self {
        fn pick<T: Clone>(values: &[T], indices: &[usize]) -> Vec<T> {
            indices.iter().filter_map(|&index| values.get(index).cloned()).collect()
        }
        Self {
            rows: Arc::new(pick(&self.rows, indices)),
            photon_counts: pick(&self.photon_counts, indices),
            clock: pick(&self.clock, indices),
            sidebands: pick(&self.sidebands, indices),
            waits: pick(&self.waits, indices),
            lines: pick(&self.lines, indices),
            is_noise_unknown: self.is_noise_unknown,
        }
    }

    /// The rows.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// The photon histograms, if they were kept.
    pub fn photon_counts(&self) -> &[Vec<u32>] {
        &self.photon_counts
    }

    /// Whether the outcomes are analogue signals.
    pub fn is_analogue(&self) -> bool {
        matches!(self.rows.first(), Some(Row { outcome: Outcome::Signal { .. }, .. }))
    }

    /// The shots spent on all rows.
    pub fn shots(&self) -> u64 {
        self.rows.iter().map(|row| u64::from(row.setting.shots)).sum()
    }

    /// Adds the rows of `more`, which must be of the same kind.
    pub fn append(&mut self, more: Self) -> Result<(), String> {
        if !self.rows.is_empty() && !more.rows.is_empty() && self.is_analogue() != more.is_analogue() {
            return Err("counts and analogue signals are mixed".into());
        }
        /// What is known of only some of the rows is dropped.
        fn join<T>(own: &mut Vec<T>, more: Vec<T>, rows: usize) {
            own.extend(more);
            if own.len() != rows {
                own.clear();
            }
        }
        Arc::make_mut(&mut self.rows).extend_from_slice(&more.rows);
        self.is_noise_unknown |= more.is_noise_unknown;
        let rows = self.rows.len();
        join(&mut self.photon_counts, more.photon_counts, rows);
        join(&mut self.clock, more.clock, rows);
        join(&mut self.sidebands, more.sidebands, rows);
        join(&mut self.waits, more.waits, rows);
        // The rows no longer come from one file.
        self.lines.clear();
        Ok(())
    }
}
