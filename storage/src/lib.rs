//! Measurements, waveforms and traps on disk; and whole runs, kept as they happen, stored and played again.
//!
//! In memory, frequencies are in rad/µs. Files use MHz.

mod arrays;
mod files;
mod h5;
pub mod ioncontrol;
mod matlab;
mod numpy;
mod record;
mod responses;
mod table;
pub mod traps;

pub use files::{
    NamedVoltages, channel_number, read_named_waveform, read_voltages, write_measurements, write_voltages,
    write_waveform,
};
pub use files::{Outbox, lock_for_writing};
pub use files::{Potentials, ReadOptions, read_measurements, read_potentials, read_waveform};
pub use files::{
    columns_to_csv, measurement_columns, measurements_from_table, read_text, sideband_order, write_atomically,
};
pub use record::{Journal, Recorder, Recording, Replay, RunInfo, ScanSpan, Segment};
pub use responses::read_response;
pub use table::{Cell, DecimalMark, Table, decode_text};
