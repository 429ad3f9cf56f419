//! Results in; plots, HTML and JUnit out. No physics is computed here.
//!
//! Every page is one file, with its pictures inside it.

mod draw;
mod files;
mod html;
mod junit;
mod pages;

pub use html::Report;
pub use junit::junit;
pub use pages::{
    calibration_report, campaign_report, check_index, curves_report, decay_report, ion_rows, lindblad_report,
    mode_rows, modes_in_words, modes_report, motion_report, rabi_report, run_report, wavefront_report, zero_in_words,
};
