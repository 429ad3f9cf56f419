//! Traps that are known along their axis only: a row of segments, or a field solver's table.

use super::{Electrodes, Fields, Name, is_not_driven};
use crate::config;
use iontwin_hardware_models::{Electrode, SmoothCurve, Trap};
use iontwin_lab::{InputError, quoted};
use iontwin_storage::{Potentials, read_potentials};
use rayon::prelude::*;
use std::path::Path;
use std::sync::Arc;

/// In V/V. A solver's values overshoot 1 a little beside an electrode's edge.
pub(super) const LARGEST_POTENTIAL: f64 = 1.5;

pub(super) fn segments(keys: &config::Trap) -> Electrodes {
    Electrodes {
        names: (1..=keys.widths_um.len()).map(|number| Name::new(&number.to_string())).collect(),
        fields: Fields::Axial(Trap::segments(&keys.widths_um, keys.gap_um, keys.strength, keys.softness_um)),
        warnings: Vec::new(),
    }
}

pub(super) fn tabulated(path: &Path, is_unwired: bool) -> Result<Electrodes, InputError> {
    smoothed(path, read_potentials(path)?, is_unwired)
}

/// Smooths each column of a `table`. If it `is_unwired`, those that an AWG drives are put in order along the axis.
pub(super) fn smoothed(path: &Path, mut table: Potentials, is_unwired: bool) -> Result<Electrodes, InputError> {
    if is_unwired {
        for (name, _) in table.electrodes.extract_if(.., |(name, _)| is_not_driven(name)) {
            let file = path.display();
            table
                .warnings
                .push(format!("{file}: {} is not a channel; `trap.channels` would make it one", quoted(&name)));
        }
        let peak = |values: &[f64]| (0..values.len()).max_by(|&a, &b| values[a].abs().total_cmp(&values[b].abs()));
        table.electrodes.sort_by_key(|(_, values)| peak(values));
    }
    let smooth = |(name, values): &(String, Vec<f64>)| {
        let error =
            |cause: &str, mend: String| InputError::new(path.display(), cause, mend).at(format!("column `{name}`"));
        if values.iter().any(|value| value.abs() > LARGEST_POTENTIAL) {
            let mend = "Give potentials in V/V, and remove other columns";
            return Err(error("one volt on an electrode cannot give more than one volt", mend.into()));
        }
        let too_few = || {
            error(
                "there are too few points to smooth",
                format!("Give {} or more positions", SmoothCurve::FEWEST_POINTS),
            )
        };
        Ok(Electrode::Table(Arc::new(SmoothCurve::fit(&table.positions, values).ok_or_else(too_few)?)))
    };
    let curves: Vec<Result<_, InputError>> = table.electrodes.par_iter().map(smooth).collect();
    Ok(Electrodes {
        names: table.electrodes.iter().map(|(name, _)| Name::new(name)).collect(),
        fields: Fields::Axial(curves.into_iter().collect::<Result<_, _>>()?),
        warnings: table.warnings,
    })
}
