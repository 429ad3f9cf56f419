//! What a lab is to its user: the [`Backend`] trait, settings, measurements and waveforms, their files, and the
//! backends that need no physics.
//!
//! In memory, times are in µs and frequencies in rad/µs. Files and RPC calls use MHz.

mod backend;
mod clock;
mod error;
mod files;
mod h5;
mod measurements;
mod random;
mod record;
mod rpc;
mod table;
mod waveform;

pub use backend::{Backend, BackendError, ChannelLimits, Limits, Progress};
pub use clock::{Timing, Usage};
pub use error::InputError;
pub use files::{Potentials, ReadOptions, read_measurements, read_potentials, read_waveform};
pub use files::{columns_to_csv, measurement_columns, measurements_from_table, read_text, write_atomically};
pub use files::{write_measurements, write_waveform};
pub use measurements::{MAX_ROWS, MAX_SHOTS, Measurements, Outcome, Row, Setting};
pub use random::random_stream;
pub use record::{Journal, Recorder, Recording, Replay, RunInfo, ScanSpan, Segment};
pub use rpc::{Controller, ControllerLab, RpcClient, call_method, serve};
pub use table::{Cell, DecimalMark, Table, decode_text};
pub use waveform::{MAX_CHANNELS, MAX_SAMPLES, Waveform};

/// The version of every file and result that this release writes.
pub const FORMAT_VERSION: u32 = 1;
