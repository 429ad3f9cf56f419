//! A filter's response, as an instrument measured it.

/// What an oscilloscope or a network analyser saved.
#[derive(Clone, Debug, PartialEq)]
pub enum MeasuredResponse {
    /// The output around one step of the input, of any size and at any time.
    Step {
        /// In µs, increasing.
        times: Vec<f64>,
        /// The output then.
        volts: Vec<f64>,
    },
    /// The output over the input, for sines.
    Sweep {
        /// In rad/µs, increasing and above zero.
        frequencies: Vec<f64>,
        /// The ratio of the amplitudes.
        magnitudes: Vec<f64>,
        /// In radians, if they were saved. A lag is negative.
        phases: Option<Vec<f64>>,
    },
}
