//! Errors, as the user sees them.

use crate::{InputError, RunError};
use miette::{GraphicalReportHandler, MietteDiagnostic};
use std::io::Write;

const BAD_INPUT: u8 = 2;
const BACKEND_FAILED: u8 = 3;

pub struct Failure {
    code: u8,
    message: String,
    pub help: Option<String>,
}

impl From<InputError> for Failure {
    fn from(error: InputError) -> Self {
        Self { code: BAD_INPUT, message: error.headline(), help: Some(error.mend) }
    }
}

impl Failure {
    /// `scenario` is named if the error does not say where it comes from.
    pub fn of_run(error: RunError, scenario: &str) -> Self {
        match error {
            RunError::Input(error) => error.into(),
            RunError::Design(error) => {
                Self { code: BAD_INPUT, message: format!("{scenario}, `[design]`: {error}"), help: None }
            }
            error => Self { code: BACKEND_FAILED, message: error.to_string(), help: None },
        }
    }

    pub fn report(self) -> u8 {
        let mut text = String::new();
        let diagnostic = MietteDiagnostic { help: self.help, ..MietteDiagnostic::new(self.message) };
        // Wrapping would break the paths and commands that are there to be copied.
        let _ = GraphicalReportHandler::new().with_wrap_lines(false).render_report(&mut text, &diagnostic);
        let _ = write!(std::io::stderr(), "{text}");
        self.code
    }
}
