//! Any trap from a field solver's grids.

use super::axial::{LARGEST_POTENTIAL, smoothed};
use super::{Context, Electrodes, Fields, Name, listing};
use crate::config::PseudopotentialDrive;
use iontwin_hardware_models::Ion;
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::space::{FieldGrid, GridFit, GridTrap, RfDrive, RfSamples};
use iontwin_lab::{InputError, quoted};
use iontwin_storage::Potentials;
use iontwin_storage::traps::{Grids, Quantity, QuantityKind, length_in_um, read_grids};
use std::f64::consts::TAU;
use std::path::Path;

/// A quadrupole takes three points on each axis to be seen.
const FEWEST_POINTS: usize = 3;
/// Values that harmonic functions miss by this share of their variation are no potentials, or not on this grid.
const NOT_HARMONIC: f64 = 0.1;
/// A frequency goes as the root of a curvature, so it may be off by a percent once a curvature is in this much doubt.
const NOTABLE_DOUBT: f64 = 0.02;

/// The drive in a name such as `RF_pondpot_1V1MHz1amu`.
fn drive_in(name: &str) -> Option<PseudopotentialDrive> {
    let word = name.split(['_', ' ', '/']).find_map(|word| word.strip_suffix("amu"))?;
    let (volts, rest) = word.split_once('V')?;
    let (mhz, mass) = rest.split_once("MHz")?;
    let [amplitude_v, frequency_mhz, mass_u] =
        [volts, mhz, mass].map(|number| number.parse().ok().filter(|value: &f64| value.is_normal()));
    Some(PseudopotentialDrive { amplitude_v: amplitude_v?, frequency_mhz: frequency_mhz?, mass_u: mass_u? })
}

/// The RF's values for one volt, with several electrodes' added up.
fn rf_samples(
    context: &Context,
    rf: &[&Quantity],
    unit: f64,
    warnings: &mut Vec<String>,
) -> Result<RfSamples, InputError> {
    let first = rf[0];
    if rf.len() > 1 && rf.iter().any(|own| own.kind != first.kind || own.kind > QuantityKind::Field) {
        return Err(context.fault(
            "rf",
            "only potentials or fields can be added up",
            "Solve for all RF electrodes together",
        ));
    }
    let mut columns = first.columns.clone();
    for other in &rf[1..] {
        columns.iter_mut().flatten().zip(other.columns.iter().flatten()).for_each(|(sum, value)| *sum += value);
    }
    let is_a_field = matches!(first.kind, QuantityKind::Field | QuantityKind::FieldSquare);
    let per = context.keys.rf_field_per.as_deref().and_then(length_in_um);
    let to_its_unit = per.filter(|_| first.is_unit_assumed).map_or(1.0, |per| unit / per);
    if is_a_field && first.is_unit_assumed && per.is_none() {
        warnings.push("The RF's field is taken to be in volts per length unit of its file. If it is in V/m, set `trap.rf_field_per = \"m\"`.".into());
    }
    let factor = match first.kind {
        QuantityKind::Potential => 1.0,
        QuantityKind::Field => to_its_unit,
        QuantityKind::FieldSquare => to_its_unit.powi(2),
        QuantityKind::Pseudopotential => {
            let unknown = || {
                let cause = format!(
                    "{} is a pseudopotential, and the drive and the ion that it is for are not known",
                    quoted(&first.written)
                );
                context.fault("rf", cause, "Add `rf_pseudopotential = { amplitude_v = 1, frequency_mhz = 1, mass_u = 1 }`, with the solver's values")
            };
            let solved =
                context.keys.rf_pseudopotential.clone().or_else(|| drive_in(&first.written)).ok_or_else(unknown)?;
            let drive = RfDrive { amplitude: solved.amplitude_v, frequency: TAU * solved.frequency_mhz };
            drive.pseudopotential_factor(Ion { mass: solved.mass_u, charge: 1.0 }).recip()
        }
    };
    columns.iter_mut().flatten().for_each(|value| *value *= factor);
    let mut take = |index: usize| std::mem::take(&mut columns[index]);
    Ok(match first.kind {
        QuantityKind::Potential => RfSamples::Potential(take(0)),
        QuantityKind::Field => RfSamples::Field([0, 1, 2].map(take)),
        QuantityKind::FieldSquare | QuantityKind::Pseudopotential => RfSamples::Square(take(0)),
    })
}

/// Values along one line make a trap that is known along its axis only.
fn along_a_line(context: &Context, path: &Path, mut grids: Grids) -> Result<Electrodes, InputError> {
    grids.quantities.retain(|quantity| quantity.kind == QuantityKind::Potential);
    let positions = &grids.coordinates[context.axis];
    let is_known = |point: &usize| grids.quantities.iter().all(|quantity| quantity.columns[0][*point].is_finite());
    let known = |values: &[f64]| (0..positions.len()).filter(is_known).map(|point| values[point]).collect::<Vec<f64>>();
    let electrodes =
        grids.quantities.iter().map(|quantity| (quantity.electrode.clone(), known(&quantity.columns[0]))).collect();
    let mut warnings = grids.warnings.clone();
    warnings
        .push(format!("{}: the values lie along one line, so the trap is known along its axis only", path.display()));
    smoothed(path, Potentials { positions: known(positions), electrodes, warnings }, context.keys.channels.is_empty())
}

fn judge(path: &Path, fit: &GridFit, names: &[&Name]) -> Result<Option<String>, InputError> {
    if let Some((name, misfit)) = names.iter().zip(&fit.misfits).find(|(_, misfit)| **misfit > NOT_HARMONIC) {
        let cause = format!(
            "near the null, no solution of Laplace's equation comes within {:.0}% of its values",
            100.0 * misfit
        );
        let mend = "Check the order of its axes and their units, or solve it on a finer mesh";
        return Err(InputError::new(path.display(), cause, mend).at(format!("electrode {}", quoted(&name.short))));
    }
    Ok((fit.curvature_doubt > NOTABLE_DOUBT).then(|| {
        format!("{}: the grid fixes the electrodes' curvatures only to about {:.0}%. A finer mesh or a wider grid would do better", path.display(), 100.0 * fit.curvature_doubt)
    }))
}

pub(super) fn read(context: &Context, path: &Path) -> Result<Electrodes, InputError> {
    let unit = context.keys.length_unit.as_deref().and_then(length_in_um);
    let mut grids = read_grids(path, unit)?;
    let counts = grids.coordinates.each_ref().map(Vec::len);
    if counts.iter().product::<usize>() == counts[context.axis] {
        return along_a_line(context, path, grids);
    } else if counts.iter().any(|&count| count < FEWEST_POINTS) {
        let cause = format!("the grid has {} × {} × {} points", counts[0], counts[1], counts[2]);
        return Err(InputError::new(
            path.display(),
            cause,
            "Give three or more on each axis, or one line along `trap.axis`",
        ));
    }
    let name_of = |quantity: &Quantity| Name {
        short: quantity.electrode.clone(),
        written: quantity.written.clone(),
        is_rf: false,
    };
    let all: Vec<Name> = grids.quantities.iter().map(name_of).collect();
    let rf = context.rf_among(&all, &listing(&all))?;
    for (index, quantity) in grids.quantities.iter().enumerate() {
        let refuse = |cause: &str, mend: &str| {
            Err(InputError::new(path.display(), cause, mend).at(format!("electrode {}", quoted(&quantity.written))))
        };
        if quantity.kind != QuantityKind::Potential && !rf.contains(&index) {
            return refuse("only the RF may be given by its field", "Export its potential, or name it in `trap.rf`");
        } else if quantity.kind == QuantityKind::Potential
            && largest(quantity.columns[0].iter().copied()) > LARGEST_POTENTIAL
        {
            return refuse(
                "one volt on an electrode cannot give more than one volt",
                "Solve with 1 V on it, and the others grounded",
            );
        }
    }
    let rf_quantities: Vec<&Quantity> = rf.iter().map(|&index| &grids.quantities[index]).collect();
    let samples = rf_samples(context, &rf_quantities, grids.unit, &mut grids.warnings)?;
    let others: Vec<usize> = (0..all.len()).filter(|index| !rf.contains(index)).collect();
    // An RF electrode can hold static volts too, if its potential is known.
    let biased = if matches!(samples, RfSamples::Potential(_)) { &rf[..] } else { &[] };
    let electrodes = others.iter().chain(biased).map(|&index| grids.quantities[index].columns.swap_remove(0)).collect();
    let (near, along) = context.hints();
    let grid = FieldGrid { coordinates: grids.coordinates, electrodes, rf: samples };
    let (space, mut fit) = GridTrap::fit(grid, context.axis, near, along).ok_or_else(|| context.no_null())?;
    let space = context.along_its_null(space, &mut grids.warnings)?;
    // The RF's misfit stands last, for all its electrodes together.
    fit.misfits.drain(others.len()..others.len() + biased.len());
    grids.warnings.extend(judge(path, &fit, &Vec::from_iter(others.iter().chain(&rf).map(|&index| &all[index])))?);
    let rf_names = rf.iter().map(|&index| all[index].short.clone()).collect();
    Ok(Electrodes {
        names: others
            .iter()
            .map(|&index| all[index].clone())
            .chain(biased.iter().map(|&index| all[index].as_rf()))
            .collect(),
        fields: Fields::InSpace { space, rf_names, fit: Some(fit) },
        warnings: grids.warnings,
    })
}
