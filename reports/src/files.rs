//! A report on disk: its page, and each figure as a picture and a table.

use crate::Report;
use crate::draw::Figure;
use iontwin_lab::InputError;
use iontwin_storage::{columns_to_csv, write_atomically};
use rayon::prelude::*;
use std::path::{Path, PathBuf};

/// A figure's files are named by its number and up to this many words of its caption's first clause.
const NAMING_WORDS: usize = 8;

fn name(number: usize, caption: &str) -> String {
    let clause = caption.split([',', ';']).next().unwrap_or_default().split(". ").next().unwrap_or_default();
    let words = clause.split(|character: char| !character.is_ascii_alphanumeric()).map(str::to_ascii_lowercase);
    let words = words.filter(|word| !["", "the", "a", "s"].contains(&&word[..])).take(NAMING_WORDS);
    words.fold(format!("{number:02}"), |name, word| format!("{name}-{word:.20}"))
}

/// `figures` beside `report.html`, and `NAME-figures` beside any other page.
fn folder_of(page: &Path) -> PathBuf {
    let stem = page.file_stem().unwrap_or_default().to_string_lossy();
    page.with_file_name(if stem == "report" { "figures".into() } else { format!("{stem}-figures") })
}

/// Removes each pair of files that an earlier report wrote, so that none passes for this one's.
fn clear(folder: &Path) {
    for picture in folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
        let is_ours = std::fs::read_to_string(&picture).is_ok_and(|text| text.ends_with(SIGNATURE));
        if is_ours && picture.extension().is_some_and(|end| end == "svg") {
            [picture.with_extension("csv"), picture].iter().for_each(|file| drop(std::fs::remove_file(file)));
        }
    }
}

/// Ends each picture that is written. One that has been edited no longer ends in it, and is not removed.
const SIGNATURE: &str = "<!-- Drawn by iontwin -->\n";

impl Report {
    /// Writes the page to `path`, and each figure as SVG and CSV to a folder beside it.
    pub fn write(&self, path: &Path) -> Result<(), InputError> {
        let pictures = self.pictures();
        write_atomically(path, self.with_pictures(&pictures))?;
        let (folder, figures) = (folder_of(path), Vec::from_iter(self.figures().zip(&pictures)));
        clear(&folder);
        let write = |index: usize, caption: &str, figure: &dyn Figure, picture: &str| {
            let stem = folder.join(name(index + 1, caption));
            std::fs::create_dir_all(&folder)?;
            std::fs::write(stem.with_extension("svg"), format!("{picture}{SIGNATURE}"))?;
            std::fs::write(stem.with_extension("csv"), columns_to_csv(&figure.data()))
        };
        let written = figures.into_par_iter().enumerate().try_for_each(|(index, ((caption, figure), picture))| {
            picture.as_ref().map_or(Ok(()), |picture| write(index, caption, figure, picture))
        });
        written.map_err(|error| InputError::unwritable(&folder, error))
    }
}
