//! Files of named arrays, whether HDF5, NumPy's or MATLAB's.

use crate::Cell;
use iontwin_lab::{InputError, MAX_ROWS};

/// The most entries in one array.
pub(crate) const MAX_ELEMENTS: usize = 100_000_000;

/// The number of entries of an array, even if its header is damaged.
pub(crate) fn size_of_shape(shape: &[usize]) -> usize {
    shape.iter().fold(1, |size, &length| size.saturating_mul(length))
}

/// Entries whose first index runs fastest, in the order in which the last does.
pub(crate) fn by_rows<T: Copy>(entries: &[T], shape: &[usize]) -> Vec<T> {
    let stored_at = |mut place: usize| {
        shape.iter().rev().fold(0, |stored, &length| {
            let index = place % length;
            place /= length;
            stored * length + index
        })
    };
    (0..entries.len()).map(|place| entries[stored_at(place)]).collect()
}

/// Judges an array by its shape, before its entries are read. An error is the cause of its refusal.
pub(crate) type Admit = fn(&[usize]) -> Result<(), String>;

pub(crate) trait Arrays {
    fn file(&self) -> &str;

    /// The path and shape of every array.
    fn datasets(&self) -> &[(String, Vec<usize>)];

    /// An array's entries, with the last index running fastest.
    fn numbers(&self, path: &str) -> Result<Vec<f64>, InputError>;

    fn words(&self, path: &str) -> Result<Vec<String>, InputError>;

    fn shape(&self, path: &str) -> Option<&[usize]> {
        self.datasets().iter().find(|dataset| dataset.0 == path).map(|dataset| &dataset.1[..])
    }

    /// Numbers or words; or, with an `index`, that column of a matrix.
    fn cells(&self, path: &str, index: Option<usize>) -> Result<Vec<Cell>, InputError> {
        match (self.shape(path).unwrap_or_default(), index) {
            (shape, None) if size_of_shape(shape) <= MAX_ROWS => match self.numbers(path) {
                Ok(values) => Ok(values.into_iter().map(Cell::Number).collect()),
                Err(error) => {
                    Ok(self.words(path).map_err(|_| error)?.into_iter().map(|word| Cell::Text(word.into())).collect())
                }
            },
            (&[_, columns], Some(index)) if index < columns => {
                Ok(self.numbers(path)?.into_iter().skip(index).step_by(columns).map(Cell::Number).collect())
            }
            (shape, _) => {
                let mend = format!("Choose up to {MAX_ROWS} entries, or a matrix's column as in `{path}[0]`");
                Err(InputError::new(self.file(), format!("it has the shape {shape:?}"), mend)
                    .at(format!("dataset {path}")))
            }
        }
    }

    /// The arrays, for a message.
    fn listing(&self) -> String {
        let lines =
            self.datasets().iter().take(200).map(|(path, shape)| format!("  {} {shape:?}", path.escape_debug()));
        lines.collect::<Vec<_>>().join("\n")
    }
}
