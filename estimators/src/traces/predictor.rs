//! The likeliest model, kept so that it can be drawn between the rows.

use super::fitter::readings;
use super::{Outcome, Point, Shape, Traces};
use iontwin_lab::Setting;
use std::sync::Arc;

type Prediction = dyn Fn(usize, &[Setting]) -> Option<Vec<f64>> + Send + Sync;

#[derive(Clone, Default)]
pub(crate) struct Predictor(Option<Arc<Prediction>>);

impl Predictor {
    /// For `traces` whose detunings are measured from `centre`.
    pub fn new<S: Shape + 'static>(outcome: &Outcome<S>, traces: &Traces, centre: f64) -> Self {
        let best = outcome.candidates.best();
        let (shape, values, frame) = (best.shape.clone(), best.values().to_vec(), traces.keeping(|_, _| false));
        let on_resonance: Vec<usize> = traces
            .points
            .chunk_by(|a, b| a.table == b.table)
            .filter(|own| own[0].detuning.is_infinite())
            .map(|own| own[0].table)
            .collect();
        Self(Some(Arc::new(move |table, settings| {
            let point = |(row, setting): (usize, &Setting)| {
                let detuning = if on_resonance.contains(&table) { f64::INFINITY } else { setting.detuning - centre };
                let (prep, basis) = (setting.prep, setting.basis);
                Point { table, row, prep, basis, ..Point::asked(setting.time - setting.start, detuning) }
            };
            let asked = Traces { points: settings.iter().enumerate().map(point).collect(), ..frame.clone() };
            (table < asked.scales.len()).then(|| asked.fitted_values(&readings(&shape, &asked, &values)))
        })))
    }

    /// For `traces` whose rows had these `detunings`. It is asked by a row, whose table, sideband and wait the settings then have.
    pub fn like_rows<S: Shape + 'static>(outcome: &Outcome<S>, traces: &Traces, detunings: Vec<f64>) -> Self {
        let best = outcome.candidates.best();
        let (shape, values, traces) = (best.shape.clone(), best.values().to_vec(), traces.clone());
        Self(Some(Arc::new(move |like, settings| {
            let own = traces.points.iter().find(|point| point.row == like)?;
            let point = |(row, setting): (usize, &Setting)| Point {
                row,
                length: setting.time - setting.start,
                detuning: own.detuning + setting.detuning - detunings[like],
                ..*own
            };
            let asked =
                Traces { points: settings.iter().enumerate().map(point).collect(), ..traces.keeping(|_, _| false) };
            Some(asked.fitted_values(&readings(&shape, &asked, &values)))
        })))
    }

    pub fn predict(&self, table: usize, settings: &[Setting]) -> Option<Vec<f64>> {
        self.0.as_ref()?(table, settings)
    }
}

/// It follows from the rest of a result, so it is no part of a comparison.
impl PartialEq for Predictor {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl std::fmt::Debug for Predictor {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Predictor")
    }
}
