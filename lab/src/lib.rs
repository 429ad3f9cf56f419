//! What a lab is to its user: the [`Backend`] trait, and the settings, measurements and waveforms that cross it.
//!
//! Times are in µs and frequencies in rad/µs.

mod backend;
mod clock;
mod error;
mod limits;
mod measurements;
mod random;
mod response;
mod waveform;
mod wording;

pub use backend::{Backend, BackendError, Progress};
pub use clock::{Timing, Usage, duration_in_words};
pub use error::{InputError, quoted};
pub use iontwin_interrupt::{Interrupt, checkpoint};
pub use limits::{ChannelLimits, Limits};
pub use measurements::{HIGHEST_SIDEBAND, MAX_ROWS, MAX_SHOTS, Measurements, Outcome, Row, Setting, SettingKey};
pub use random::{planning_stream, random_stream};
pub use response::MeasuredResponse;
pub use waveform::{MAX_CHANNELS, MAX_SAMPLES, Waveform};
pub use wording::in_plain_words;

/// The version of every file and result that this release writes.
pub const FORMAT_VERSION: u32 = 1;
