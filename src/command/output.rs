//! Results to standard output, and all else to standard error.

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use std::io::Write;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

pub struct Output {
    wants_json: bool,
    /// When something was last said on standard error.
    last_note: Arc<Mutex<Instant>>,
}

/// The command says that it is still at work after this long in silence, and then at twice the interval each time.
const PATIENCE: Duration = Duration::from_secs(3);

impl Output {
    pub fn new(wants_json: bool) -> Self {
        let usual = std::panic::take_hook();
        // A damaged file can make the library that reads it panic. That is caught, and reported as the bad input that it is.
        std::panic::set_hook(Box::new(move |panic| {
            let file = panic.location().map_or("", |location| location.file());
            if !["rust-hdf5", "npyz"].iter().any(|library| file.contains(library)) {
                usual(panic);
            }
        }));
        Self { wants_json, last_note: Arc::new(Mutex::new(Instant::now())) }
    }

    /// A reader that has gone away, as `head` does, is no error.
    pub fn print(&self, text: &str) {
        let _ = writeln!(std::io::stdout(), "{}", text.trim_end());
    }

    /// Prints `result` as JSON, or else in `words`.
    pub fn result(&self, result: &impl Serialize, words: impl FnOnce() -> String) {
        self.print(&if self.wants_json {
            serde_json::to_string(result).expect("results have only text keys")
        } else {
            words()
        });
    }

    /// Breaks each long silence, until what it gives is dropped.
    pub fn heartbeat(&self) -> Sender<()> {
        let ((alive, ended), last_note, began) = (channel(), self.last_note.clone(), Instant::now());
        std::thread::spawn(move || {
            let mut patience = PATIENCE;
            while ended.recv_timeout(PATIENCE / 10) == Err(RecvTimeoutError::Timeout) {
                let mut last = last_note.lock().unwrap_or_else(PoisonError::into_inner);
                if last.elapsed() >= patience {
                    let _ = writeln!(std::io::stderr(), "still working, after {} s", began.elapsed().as_secs());
                    (*last, patience) = (Instant::now(), 2 * patience);
                }
            }
        });
        alive
    }

    pub fn note(&self, text: &str) {
        *self.last_note.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
        let _ = writeln!(std::io::stderr(), "{text}");
    }

    pub fn warn(&self, warnings: &[String]) {
        warnings.iter().for_each(|warning| self.note(&format!("warning: {warning}")));
    }

    /// A bar that shows only on a terminal.
    pub fn bar(&self, length: u64) -> ProgressBar {
        let style = ProgressStyle::with_template("{bar:40} {pos}/{len} runs, {eta} left")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        ProgressBar::new(length).with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
    }
}

/// Columns, each as wide as its widest cell.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = [header.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>().trim_end().to_owned()
            + "\n"
    };
    if rows.len() > 1 { rows.iter().map(line).collect() } else { String::new() }
}
