//! HDF5, reduced to named arrays and text. Only this module knows which library does the work.

#[cfg_attr(feature = "libhdf5", path = "system.rs")]
#[cfg_attr(not(feature = "libhdf5"), path = "pure.rs")]
mod library;

use crate::arrays::{Arrays, MAX_ELEMENTS, size_of_shape};
use crate::files::replace_with;
use iontwin_lab::{FORMAT_VERSION, InputError};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

/// Smaller arrays are stored plainly. Larger ones are compressed, which also gives them a checksum.
const COMPRESS_FROM: usize = 64;

type LibraryResult<T> = Result<T, Box<dyn std::error::Error>>;

enum Dataset {
    Numbers(Vec<usize>, Vec<f64>),
    Integers(Vec<usize>, Vec<i64>),
    Text(String),
}

/// A file to be written.
#[derive(Default)]
pub(crate) struct Contents {
    text_attributes: Vec<(&'static str, String)>,
    integer_attributes: Vec<(&'static str, u64)>,
    datasets: BTreeMap<String, Dataset>,
}

impl Contents {
    /// An empty file, marked with its `format` and our versions.
    pub fn new(format: &str) -> Self {
        Self {
            text_attributes: vec![
                ("format", format!("iontwin {format}")),
                ("version", env!("CARGO_PKG_VERSION").into()),
            ],
            integer_attributes: vec![("format_version", FORMAT_VERSION.into())],
            ..Self::default()
        }
    }

    pub fn attribute(&mut self, name: &'static str, value: u64) {
        self.integer_attributes.push((name, value));
    }

    pub fn numbers(&mut self, path: String, shape: Vec<usize>, values: Vec<f64>) {
        self.datasets.insert(path, Dataset::Numbers(shape, values));
    }

    pub fn integers(&mut self, path: String, shape: Vec<usize>, values: Vec<i64>) {
        self.datasets.insert(path, Dataset::Integers(shape, values));
    }

    pub fn text(&mut self, path: &str, text: &str) {
        self.datasets.insert(path.to_owned(), Dataset::Text(text.replace('\0', "")));
    }

    pub fn write(&self, path: &Path) -> Result<(), InputError> {
        replace_with(path, |draft| guarded(|| library::write(draft, self)).map_err(std::io::Error::other))
    }
}

/// A file that is open for reading.
pub(crate) struct Store {
    name: String,
    file: library::File,
    datasets: Vec<(String, Vec<usize>)>,
}

/// Turns a library's failure into a message, even if a damaged file makes it panic.
fn guarded<T>(work: impl FnOnce() -> LibraryResult<T>) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err("its structure is inconsistent".into()))
        .map_err(|error| error.to_string())
}

impl Store {
    pub fn open(path: &Path) -> Result<Self, InputError> {
        std::fs::File::open(path).map_err(|error| InputError::unreadable(path, error))?;
        let name = path.display().to_string();
        let opened = guarded(|| library::File::open(path).and_then(|file| Ok((file.datasets()?, file))));
        let (mut datasets, file) = opened.map_err(|cause| {
            InputError::new(
                &name,
                format!("this is not a whole HDF5 file: {cause}"),
                "Copy it again; it may be truncated, corrupt or still being written",
            )
        })?;
        datasets.sort();
        Ok(Self { name, file, datasets })
    }

    pub fn error(&self, cause: impl Display, mend: impl Display) -> InputError {
        InputError::new(&self.name, cause, mend)
    }

    /// The groups `parent/000`, `parent/001` and so on, as far as they go.
    pub fn numbered(&self, parent: &str) -> Vec<String> {
        let exists = |group: &String| {
            self.datasets.iter().any(|(path, _)| path.strip_prefix(group).is_some_and(|rest| rest.starts_with('/')))
        };
        (0..).map(|index| format!("{parent}/{index:03}")).take_while(exists).collect()
    }

    pub fn attribute(&self, name: &str) -> Option<u64> {
        guarded(|| self.file.integer_attribute(name)).ok()
    }

    /// Which of our formats this is, if any. A version that we do not know is refused.
    pub fn our_format(&self) -> Result<Option<String>, InputError> {
        let format = guarded(|| self.file.text_attribute("format")).unwrap_or_default();
        let Some(format) = format.strip_prefix("iontwin ") else { return Ok(None) };
        match self.attribute("format_version") {
            Some(version) if (1..=FORMAT_VERSION.into()).contains(&version) => Ok(Some(format.to_owned())),
            found => {
                let found = found.map_or("missing".to_owned(), |version| version.to_string());
                Err(self.error(
                    format!("its format_version is {found}, and this release reads up to {FORMAT_VERSION}"),
                    "Upgrade iontwin",
                ))
            }
        }
    }

    fn read<T>(&self, path: &str, read: impl FnOnce() -> LibraryResult<T>) -> Result<T, InputError> {
        let fault = |cause: &dyn Display, mend| self.error(cause, mend).at(format!("dataset {path}"));
        let (_, shape) = self
            .datasets
            .iter()
            .find(|dataset| dataset.0 == path)
            .ok_or_else(|| fault(&"it is missing", "Restore the file"))?;
        if size_of_shape(shape) > MAX_ELEMENTS {
            return Err(fault(&format!("it has more than {MAX_ELEMENTS} entries"), "Store a smaller table"));
        }
        guarded(read).map_err(|cause| {
            fault(&format!("it cannot be read: {cause}"), "Choose a dataset of numbers, or restore the file")
        })
    }

    pub fn text(&self, path: &str) -> Result<String, InputError> {
        Ok(self.words(path)?.concat())
    }
}

impl Arrays for Store {
    fn file(&self) -> &str {
        &self.name
    }

    fn datasets(&self) -> &[(String, Vec<usize>)] {
        &self.datasets
    }

    fn numbers(&self, path: &str) -> Result<Vec<f64>, InputError> {
        self.read(path, || self.file.numbers(path))
    }

    fn words(&self, path: &str) -> Result<Vec<String>, InputError> {
        self.read(path, || self.file.texts(path))
    }
}
