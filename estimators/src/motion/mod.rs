//! The quanta of one mode of motion and its heating rate, from flops and lines on any sidebands. docs/physics.md describes the method.

mod model;
mod models;
mod result;
mod search;
mod spectrum;
mod summary;

pub use result::{MotionFit, MotionOptions, QuantaAfter};

use crate::Assessment;
use crate::layout::{is_transverse, rows};
use crate::series::extent;
use crate::traces::{Point, Predictor, Traces, settle};
use iontwin_lab::Measurements;
use model::Plan;
use models::Models;
use std::collections::BTreeMap;
use summary::Summary;

/// Ω₀, the quanta and the two levels need one row more than this.
const FEWEST_ROWS: usize = 5;

/// The tables with each row's sideband and wait, which are the carrier and none unless they are stated.
fn labelled(table: &Measurements) -> Measurements {
    let count = table.rows().len();
    let sidebands = (0..count).map(|row| table.sidebands().get(row).copied().unwrap_or(0)).collect();
    table
        .clone()
        .with_sidebands(sidebands)
        .with_waits((0..count).map(|row| table.waits().get(row).copied().unwrap_or(0.0)).collect())
}

/// The rows, with one readout for all counts and one for all signals: a cold ion's red sideband does not show its own.
///
/// Where a table has one detuning on a sideband, that is on resonance. Others are measured from the middle of their sideband's.
fn traces_of(tables: &[Measurements], readout_error: Option<[f64; 2]>) -> Traces {
    let joined = |alike: &[Measurements]| {
        // Tables of one kind always go together.
        alike
            .iter()
            .map(labelled)
            .reduce(|mut all, more| all.append(more).map(|()| all).unwrap_or_default())
            .unwrap_or_default()
    };
    let mut traces = Traces::new(
        &Vec::from_iter(tables.chunk_by(|a, b| a.is_analogue() == b.is_analogue()).map(joined)),
        readout_error,
    );
    let table_of_row: Vec<usize> =
        tables.iter().enumerate().flat_map(|(index, table)| vec![index; table.rows().len()]).collect();
    let ranges = |points: &[Point], key: &dyn Fn(&Point) -> (usize, i32)| {
        let mut ranges = BTreeMap::new();
        for point in points.iter().filter(|point| point.detuning.is_finite()) {
            let (low, high) = ranges.get(&key(point)).copied().unwrap_or((point.detuning, point.detuning));
            ranges.insert(key(point), extent([low, high, point.detuning]));
        }
        ranges
    };
    let in_a_table = |point: &Point| (table_of_row[point.row], point.sideband);
    let of_tables = ranges(&traces.points, &in_a_table);
    for point in &mut traces.points {
        let (low, high) = of_tables[&in_a_table(point)];
        point.detuning = if low == high { f64::INFINITY } else { point.detuning };
    }
    let of_sidebands = ranges(&traces.points, &|point| (0, point.sideband));
    for point in traces.points.iter_mut().filter(|point| point.detuning.is_finite()) {
        let (low, high) = of_sidebands[&(0, point.sideband)];
        point.detuning -= (low + high) / 2.0;
    }
    traces
}

pub(crate) fn fit_as_given(tables: &[Measurements], options: &MotionOptions) -> MotionFit {
    let unfitted =
        |reason: &str| MotionFit { assessment: Assessment::default().undetermined(reason), ..MotionFit::default() };
    if rows(tables).any(|row| is_transverse(row.setting.prep) || is_transverse(row.setting.basis)) {
        return unfitted("Some rows are prepared or measured across z, which this fit does not model.");
    } else if rows(tables).count() < FEWEST_ROWS || rows(tables).all(|row| row.setting.time <= row.setting.start) {
        return unfitted(
            "There are fewer than five rows, or none has a pulse. Scan the pulse's length or its detuning.",
        );
    } else if !(1e-4..=1.0).contains(&options.lamb_dicke) {
        return unfitted("The Lamb-Dicke factor is not between 0.0001 and 1.");
    }
    let traces = traces_of(tables, options.readout_error);
    let models = Models { plan: Plan::new(&traces, options.lamb_dicke).into() };
    let advice = "The sidebands or η may be wrong, more than one mode or ion may be driven, or the state may be neither thermal nor displaced. Look at the residuals.";
    let Some(outcome) =
        settle(&traces, |fitter| models.search(fitter), |fitter, plain| models.elaborate(fitter, plain), advice)
    else {
        return unfitted(
            "No flop or line could be fitted. Scan the pulse's length or its detuning, and check their units.",
        );
    };
    let mut fit = Summary { outcome: &outcome, traces: &traces, options }.finish();
    let unsaid = |known: fn(&Measurements) -> bool| {
        tables.iter().position(|table| !known(table)).filter(|_| tables.iter().any(known))
    };
    let taken = [
        (unsaid(|table| !table.sidebands().is_empty()), "sideband, so it is taken to be on the carrier"),
        (unsaid(|table| !table.waits().is_empty()), "wait, so it is taken to have none"),
    ];
    fit.assessment
        .warnings
        .extend(taken.into_iter().filter_map(|(table, what)| Some(format!("File {} gives no {what}.", table? + 1))));
    fit.predictor = Predictor::like_rows(&outcome, &traces, rows(tables).map(|row| row.setting.detuning).collect());
    if !outcome.is_gross {
        let (set_aside, warnings) = outcome.set_aside(&traces, tables, &fit.nuisances);
        fit.set_aside = set_aside;
        fit.assessment.warnings.extend(warnings);
    }
    fit
}
