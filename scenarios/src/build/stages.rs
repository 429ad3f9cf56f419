//! The filters that are known by their response: ladders of any order, measured ones, and chains of those.

use super::filters::{for_each_channel, vacuum_corner};
use crate::config::{Files, Filter, FilterStage, PerChannel, Shape};
use crate::validation::Fault;
use crate::{MeasuredFilter, Scenario};
use iontwin_estimators::fit_response;
use iontwin_hardware_models::{Rational, Stages};
use iontwin_lab::InputError;
use iontwin_storage::read_response;
use std::f64::consts::TAU;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

/// That of the boards' ladders, whose parts are simulated.
const USUAL_ORDER: usize = 3;

/// A response's file, and the trace in it.
type Source = (PathBuf, Option<String>);

/// The responses that have been read and fitted. A scenario's copies share them.
#[derive(Clone, Debug, Default)]
pub(crate) struct FittedResponses(Arc<Mutex<Vec<(Source, MeasuredFilter)>>>);

fn replaces_the_board(filter: &Filter) -> bool {
    filter.response.is_some() || filter.order.is_some_and(|order| ![1, USUAL_ORDER].contains(&order))
}

/// Each stage with its key, the first filter too if it is one.
fn all_stages(filter: &Filter, side: &str) -> Vec<(String, FilterStage)> {
    let first = FilterStage {
        shape: filter.shape,
        order: filter.order,
        corner_mhz: Some(filter.corner_mhz.clone()),
        response: filter.response.clone(),
        response_column: filter.response_column.clone(),
    };
    let further =
        filter.stages.iter().enumerate().map(|(index, stage)| (format!("{side}.filter.stages.{index}"), stage.clone()));
    replaces_the_board(filter).then(|| (format!("{side}.filter"), first)).into_iter().chain(further).collect()
}

/// The checks that need no file.
pub(super) fn check(filter: &Filter, side: &str) -> Result<(), Fault> {
    let is_a_longer_rc =
        |shape: Shape, order: Option<usize>| shape == Shape::Rc && order.is_some_and(|order| order > 1);
    let longer_rc = |key: &str| {
        Fault::new(
            format!("{key}.order"),
            "an RC is of the first order",
            "Choose another `shape`, or give each RC as one of the `stages`",
        )
    };
    if is_a_longer_rc(filter.shape, filter.order) {
        return Err(longer_rc(&format!("{side}.filter")));
    }
    all_stages(filter, side).into_iter().try_for_each(|(key, stage)| match (&stage.response, &stage.corner_mhz) {
        (None, None) => {
            Err(Fault::new(key, "the stage has no corner", "Give its `corner_mhz`, or a measured `response`"))
        }
        (None, _) if is_a_longer_rc(stage.shape, stage.order) => Err(longer_rc(&key)),
        _ => Ok(()),
    })
}

/// A warning if keys are given that a filter which is known only by its response has no use for.
pub(super) fn unused_keys(filter: &Filter) -> Option<String> {
    let (usual, is_measured) = (Filter::default(), filter.response.is_some());
    let given = [
        ("board", filter.board != usual.board),
        ("shape", is_measured && filter.shape != usual.shape),
        ("order", is_measured && filter.order.is_some()),
        ("corner_mhz", is_measured && filter.corner_mhz != usual.corner_mhz),
        ("resistance_ohm", filter.resistance_ohm.is_some()),
        ("c1_nf", filter.c1_nf.is_some()),
        ("inductance_uh", filter.inductance_uh.is_some()),
        ("c3_nf", filter.c3_nf.is_some()),
        ("output_resistance_ohm", filter.output_resistance_ohm.is_some()),
        ("current_limit_ma", filter.current_limit_ma.is_some()),
    ];
    let unused: Vec<String> =
        given.iter().filter(|(_, is_given)| *is_given).map(|(key, _)| format!("`{key}`")).collect();
    (replaces_the_board(filter) && !unused.is_empty()).then(|| {
        format!(
            "Only the response of this filter is simulated, and not its parts or its op-amp, so `nominal.filter` has no use for {}. Keep within the op-amp's current by `nominal.awg.max_slew_v_per_us`.",
            unused.join(", ")
        )
    })
}

impl Scenario {
    fn fitted(&self, file: &str, trace: Option<&str>) -> Result<MeasuredFilter, InputError> {
        let source = (self.path_to(file), trace.map(String::from));
        let shelf = || self.responses.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, known)) = shelf().iter().find(|(known, _)| *known == source) {
            return Ok(known.clone());
        }
        // The lock is not held meanwhile, since the fit's threads may take up another run that wants it.
        let (measured, warnings) = read_response(&source.0, trace)?;
        let fit = fit_response(&measured).map_err(|(cause, mend)| InputError::new(source.0.display(), cause, mend))?;
        let filter = MeasuredFilter { file: file.into(), fit, of_the_file: warnings };
        shelf().push((source, filter.clone()));
        Ok(filter)
    }

    /// Each measured response that the nominal filters name, with its fitted model.
    pub fn measured_filters(&self) -> Result<Vec<MeasuredFilter>, InputError> {
        let mut all = Vec::new();
        for (_, stage) in all_stages(&self.file.nominal.filter, "nominal") {
            for file in stage.response.iter().flat_map(Files::paths) {
                all.extend(Some(self.fitted(file, stage.response_column.as_deref())?).filter(|new| !all.contains(new)));
            }
        }
        Ok(all)
    }

    /// Those of each channel. There are none if the filter is a board alone.
    pub(super) fn stages(&self, filter: &Filter, side: &str, channels: usize) -> Result<Vec<Stages>, InputError> {
        let (stages, replace_the_board) = (all_stages(filter, side), replaces_the_board(filter));
        for (key, stage) in &stages {
            let files = if let Some(Files::Each(paths)) = &stage.response { Some(paths.len()) } else { None };
            let corners = stage.corner_mhz.as_ref().and_then(PerChannel::listed);
            for (name, length) in [("response", files), ("corner_mhz", corners)] {
                for_each_channel(length, &format!("{key}.{name}"), channels).map_err(|fault| self.locate(fault))?;
            }
        }
        let of_a_stage = |stage: &FilterStage, channel: usize| {
            if let Some(paths) = stage.response.as_ref().map(Files::paths) {
                return Ok(Some(
                    self.fitted(&paths[channel.min(paths.len() - 1)], stage.response_column.as_deref())?.fit.response,
                ));
            }
            let corner = stage.corner_mhz.as_ref().map_or(f64::NAN, |mhz| TAU * mhz.of(channel));
            Ok::<_, InputError>(match (stage.shape, stage.order.unwrap_or(USUAL_ORDER)) {
                (Shape::Rc, _) => Rational::butterworth(1, corner),
                (Shape::Butterworth, order) => Rational::butterworth(order, corner),
                (Shape::Bessel, order) => Rational::bessel(order, corner),
            })
        };
        let of_a_channel = |channel: usize| {
            let mut parts =
                stages.iter().map(|(_, stage)| of_a_stage(stage, channel)).collect::<Result<Vec<_>, _>>()?;
            let vacuum = vacuum_corner(filter, channel).filter(|_| replace_the_board);
            parts.push(vacuum.and_then(|corner| Rational::butterworth(1, corner)));
            let response = parts.iter().flatten().fold(Rational::default(), |all, next| all.then(next));
            if response.order() > Rational::MOST_POLES {
                let cause = format!(
                    "the filters have {} poles together, and at most {} are simulated",
                    response.order(),
                    Rational::MOST_POLES
                );
                return Err(self.locate(Fault::new(format!("{side}.filter.stages"), cause, "Leave out the fastest")));
            }
            Ok(Stages::new(response, replace_the_board))
        };
        (0..if stages.is_empty() { 0 } else { channels }).map(of_a_channel).collect()
    }
}
