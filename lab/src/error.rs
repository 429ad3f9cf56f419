//! The error for anything wrong with what the user gave us.

use std::fmt::{self, Display};
use std::path::Path;

/// Bad input: where it is, what is wrong and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InputError {
    /// The file, scenario or flag at fault.
    pub file: String,
    /// The line, column or dataset; empty if the fault is in the whole.
    pub place: String,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub mend: String,
}

impl InputError {
    /// A fault in `file` as a whole.
    pub fn new(file: impl Display, cause: impl Display, mend: impl Display) -> Self {
        Self { file: file.to_string(), place: String::new(), cause: cause.to_string(), mend: mend.to_string() }
    }

    /// Narrows the fault to `place`.
    pub fn at(self, place: impl Display) -> Self {
        Self { place: place.to_string(), ..self }
    }

    /// `path` could not be read.
    pub fn unreadable(path: &Path, error: impl Display) -> Self {
        Self::new(path.display(), format!("cannot be read: {error}"), "Check the path and its permissions")
    }

    /// `path` could not be written.
    pub fn unwritable(path: &Path, error: impl Display) -> Self {
        let mend = "Choose a writable place on a disk with free space";
        Self::new(path.display(), format!("cannot be written: {error}"), mend)
    }

    /// Everything but the mend.
    pub fn headline(&self) -> String {
        let comma = if self.place.is_empty() { "" } else { ", " };
        format!("{}{comma}{}: {}", self.file, self.place, self.cause)
    }
}

impl Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}. {}.", self.headline(), self.mend)
    }
}

impl std::error::Error for InputError {}

/// Quotes the user's text for a message: short, and with no control characters.
pub fn quoted(text: &str) -> String {
    let mut short: String = text.chars().take(60).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    if text.chars().nth(60).is_some() {
        short.push('…');
    }
    format!("`{short}`")
}
