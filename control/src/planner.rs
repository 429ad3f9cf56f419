//! What is known so far in, the next settings out.

use iontwin_lab::{Backend, BackendError, Measurements, Setting};

/// Chooses the settings of one measurement, batch by batch.
pub trait Planner {
    /// The next batch, given every row `measured` so far. An empty one ends the measurement.
    fn next_batch(&mut self, measured: &Measurements) -> Vec<Setting>;
}

/// The simplest planner: all its settings at once, whatever they show.
#[derive(Clone, Debug)]
pub struct Grid(pub Vec<Setting>);

impl Planner for Grid {
    fn next_batch(&mut self, _: &Measurements) -> Vec<Setting> {
        std::mem::take(&mut self.0)
    }
}

/// Measures on `lab` what `planner` asks for, until it asks for no more.
pub fn measure_planned(lab: &mut dyn Backend, planner: &mut dyn Planner) -> Result<Measurements, BackendError> {
    let first = planner.next_batch(&Measurements::default());
    let mut measured = lab.measure(&first)?;
    loop {
        let batch = planner.next_batch(&measured);
        if batch.is_empty() {
            return Ok(measured);
        }
        measured.append(lab.measure_more(&batch)?).map_err(BackendError::BadReply)?;
    }
}
