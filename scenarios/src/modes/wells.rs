//! The wells that hold an ion, and the one in which the ions are released.

use super::{WellFound, in_words};
use iontwin_hardware_models::Trap;
use iontwin_hardware_models::space::{Point, Site};
use iontwin_lab::InputError;
use std::f64::consts::TAU;

/// In eV, or 12 K. The electrodes' far tails make shallower dips than this, which no lab could load.
const SHALLOWEST: f64 = 1e-3;
/// In µm. Two searches that end this close have found one well.
const SAME_WELL: f64 = 0.1;

/// Each well that holds an ion under `volts`, in order along the axis.
pub(super) fn all(trap: &Trap, volts: &[f64]) -> Vec<WellFound> {
    let found = |place: Point, curvature: f64| WellFound {
        position_um: (trap.turn() * place).into(),
        along_um: place[trap.axis()],
        axial_mhz: trap.ion.frequency(curvature) / TAU,
        is_the_rfs_own: trap.in_space().is_some() && trap.field(&[], place[trap.axis()]).curvature > curvature / 2.0,
    };
    let of_site = |site: Site| found(site.position, site.well(trap.axis()).curvature);
    let (mut wells, main) = (Vec::new(), trap.main_wells(volts));
    let is_deep = |well: &_| main.contains(well) || trap.ion.charge * trap.depth(volts, well) > SHALLOWEST;
    for well in trap.wells(volts).into_iter().filter(is_deep) {
        let Some(in_space) = trap.in_space() else {
            wells.push(found(trap.null(well.position), well.curvature));
            continue;
        };
        let nulls = [trap.null(well.position)].into_iter().chain(in_space.space.other_nulls(well.position));
        wells.extend(nulls.filter_map(|null| trap.site_around(volts, null)).map(of_site));
    }
    wells.sort_by(|a, b| a.along_um.total_cmp(&b.along_um));
    let mut distinct: Vec<WellFound> = Vec::new();
    for well in wells {
        let is_apart =
            |known: &WellFound| (Point::from(known.position_um) - Point::from(well.position_um)).norm() > SAME_WELL;
        if distinct.iter().all(is_apart) {
            distinct.push(well);
        }
    }
    distinct
}

/// The warning that names the `wells`, if the voltages make several. Most traps have one of the RF's own at each end.
pub(super) fn named(trap: &Trap, wells: &[WellFound]) -> Option<String> {
    (wells.iter().filter(|well| !well.is_the_rfs_own).count() > 1).then_some(())?;
    let well = |well: &WellFound| {
        let [x, y, z] = well.position_um.map(|um| um.round() as i64);
        let place = if trap.in_space().is_some() { format!("({x}, {y}, {z})") } else { z.to_string() };
        format!("{place} µm, at {:.3} MHz", well.axial_mhz)
    };
    let wells: Vec<String> = wells.iter().map(well).collect();
    let wells = wells.join("; ");
    Some(format!(
        "There are wells near {wells}. This is the stiffest that the voltages make; `--near` chooses another."
    ))
}

/// Where to release the ions under `volts`.
pub(super) fn start(trap: &Trap, volts: &[f64], near: &[f64]) -> Result<Point, InputError> {
    let (first, last) = trap.range();
    let place = match *near {
        [along] => trap.null(along),
        [x, y, z] if trap.in_space().is_some() => trap.turn().inverse() * Point::new(x, y, z),
        [_, _, z] => trap.null(z),
        [] => {
            let wells = trap.main_wells(volts);
            let stiffest = wells.iter().max_by(|a, b| a.curvature.total_cmp(&b.curvature));
            trap.null(stiffest.map_or((first + last) / 2.0, |well| well.position))
        }
        _ => {
            return Err(InputError::new(
                "--near",
                format!("it has {} numbers", near.len()),
                "Give X,Y,Z in µm, or the place along the axis",
            ));
        }
    };
    if !(place.iter().all(|value| value.is_finite()) && trap.contains(&place)) {
        let [place, first, middle, last] = [place, trap.null(first), trap.null((first + last) / 2.0), trap.null(last)]
            .map(|place| in_words(trap, &place));
        let cause = format!("{place} is outside the known fields, within which the axis runs from {first} to {last}");
        return Err(InputError::new("--near", cause, format!("Give a point near the null, such as {middle}")));
    }
    Ok(place)
}
