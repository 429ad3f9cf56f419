//! Ions at rest under given voltages: where they are, how they oscillate, and how well they are held.

mod result;

pub use result::{AtRest, Modes, ModesVerdict};

use crate::build::{by_channel, ions_called};
use crate::{Scenario, significant};
use iontwin_hardware_models::series::extent;
use iontwin_hardware_models::space::{Parts, Point, Site};
use iontwin_hardware_models::{Crystal, Equilibrium, Ion, Trap, Unbound};
use iontwin_lab::{FORMAT_VERSION, InputError};
use iontwin_storage::NamedVoltages;
use rayon::prelude::*;
use std::f64::consts::TAU;

/// Each row's result has a vector for each mode and ion. This many of them take about 200 MB as JSON.
const MOST_VECTORS: usize = 3_000_000;
/// Ions lie along the axis if their row's direction has at least this share along it.
const ALONG_THE_AXIS: f64 = 0.7;

/// Which ions, and in which well.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModesOptions {
    /// In order along the axis: species such as `40Ca+`, masses in u, or several as in `5*40Ca+`. By default, one
    /// `nominal.ion`.
    pub ions: Vec<String>,
    /// A point near their well as x, y and z, or only its place along the axis. By default, the stiffest well.
    pub near_um: Vec<f64>,
    /// The one row of voltages to take, from 0. By default, all.
    pub row: Option<usize>,
}

fn in_words(place: &Point) -> String {
    format!("({:.1}, {:.1}, {:.1}) µm", place.x, place.y, place.z)
}

/// Where to release the ions under `volts`.
fn start(trap: &Trap, volts: &[f64], near: &[f64], warnings: &mut Vec<String>) -> Result<Point, InputError> {
    let (first, last) = trap.range();
    let place = match *near {
        [along] => trap.null(along),
        [x, y, z] if trap.in_space().is_some() => Point::new(x, y, z),
        [_, _, z] => trap.null(z),
        [] => {
            let wells = trap.main_wells(volts);
            let stiffest = wells.iter().max_by(|a, b| a.curvature.total_cmp(&b.curvature));
            let places: Vec<String> = wells.iter().map(|well| format!("{:.0}", well.position)).collect();
            warnings.extend((wells.len() > 1).then(|| {
                format!(
                    "There are wells near {} µm along the axis. This is the stiffest; `--near` chooses another.",
                    places.join(", ")
                )
            }));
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
        let known = trap.in_space().map_or([trap.null(first), trap.null(last)], |trap| trap.space.volume.bounds());
        let cause = format!(
            "{} is outside the known fields, from {} to {}",
            in_words(&place),
            in_words(&known[0]),
            in_words(&known[1])
        );
        return Err(InputError::new(
            "--near",
            cause,
            format!("Give a point near the null, such as {}", in_words(&trap.null((first + last) / 2.0))),
        ));
    }
    Ok(place)
}

fn unbound(ions: &[Ion], why: Unbound) -> AtRest {
    let reason = match why {
        Unbound::Escapes(index, place) => format!(
            "There is no well here for these ions: ion {}, {}, slides away through {}. Check the voltages and `--near`, or raise the RF's amplitude.",
            index + 1,
            ions[index].name(),
            in_words(&place)
        ),
        Unbound::Flat => {
            "There is no well here: the potential is flat along some direction. Check the voltages and `--near`.".into()
        }
    };
    AtRest::without_numbers(ModesVerdict::Unstable, reason)
}

fn judged(crystal: &Crystal, rest: &Equilibrium) -> AtRest {
    let (count, axis) = (crystal.ions.len(), crystal.trap.axis());
    let (verdict, reason) = if rest.is_zig_zag {
        let reason = "The crystal has gone zig-zag: a straight row is unstable. These are the modes of one of its shapes. Lower the axial frequency, or raise the RF's amplitude.";
        (ModesVerdict::ZigZag, reason.into())
    } else if count > 1 && rest.row[axis].abs() < ALONG_THE_AXIS {
        let reason = "The well is softest across the axis, so the ions lie across it, as in a zig-zag. Lower the axial frequency, or raise the RF's amplitude.";
        (ModesVerdict::ZigZag, reason.into())
    } else {
        (
            ModesVerdict::Ok,
            if count > 1 {
                format!("The {count} ions rest in a stable row.")
            } else {
                "The ion rests in a stable well.".into()
            },
        )
    };
    AtRest::without_numbers(verdict, reason)
}

fn described(crystal: &Crystal, rest: &Equilibrium) -> AtRest {
    let (Crystal { trap, ions, volts }, positions) = (*crystal, &rest.positions);
    let modes = crystal.modes(positions);
    let mut result = AtRest {
        positions_um: Some(positions.iter().map(|&place| place.into()).collect()),
        modes_mhz: Some(modes.iter().map(|mode| mode.frequency / TAU).collect()),
        mode_vectors: Some(modes.iter().map(|mode| mode.vector.iter().map(|&part| part.into()).collect()).collect()),
        ..judged(crystal, rest)
    };
    let locals: Vec<_> =
        ions.iter().zip(positions).map(|(&ion, place)| trap.local(ion, volts, place, Parts::All)).collect();
    if let ([ion], [local]) = (ions, &locals[..]) {
        let site = Site { position: positions[0], potential: local.potential, hessian: local.hessian };
        let (depth, saddle) = match trap.in_space().map(|_| trap.depth_of(volts, &site)) {
            Some(depth) => (depth.volts, Some(depth.saddle)),
            None => (
                trap.depth(
                    volts,
                    &iontwin_hardware_models::Well {
                        offset: local.potential,
                        position: site.position.z,
                        curvature: 0.0,
                    },
                ),
                None,
            ),
        };
        result.depth_at_least_ev = Some(ion.charge * depth);
        result.depth_ev = result.depth_at_least_ev.filter(|_| saddle != Some(None));
        result.saddle_um = saddle.flatten().map(Into::into);
    }
    let Some(in_space) = trap.in_space() else { return result };

    let space = &in_space.space;
    let (first, last) = extent(positions.iter().map(|place| place[space.axis]));
    let micromotion = || ions.iter().zip(positions).map(|(&ion, place)| 1e3 * in_space.micromotion(ion, place));
    result.rf_null_um = Some(space.exact_null((first + last) / 2.0).into());
    result.off_null_um =
        Some(positions.iter().map(|place| (place - space.exact_null(place[space.axis])).norm()).collect());
    result.micromotion_amplitude_nm = Some(micromotion().map(|vector| vector.norm()).collect());
    result.micromotion_nm = space.volume.knows_rf_direction().then(|| micromotion().map(Into::into).collect());

    // An ion of a crystal may sit where the trap alone would not hold it along the axis, so it is judged across it.
    let held_along_the_axis = |index: usize| {
        let mut hessian = locals[index].hessian;
        if ions.len() > 1 {
            hessian[(space.axis, space.axis)] =
                hessian[(space.axis, space.axis)].max(ions[index].curvature(modes[0].frequency));
        }
        hessian
    };
    let motions: Vec<_> = (0..ions.len())
        .filter_map(|index| trap.mathieu(ions[index], &positions[index], &held_along_the_axis(index)))
        .collect();
    result.mathieu_q = motions.iter().max_by(|a, b| a.largest_q().total_cmp(&b.largest_q())).map(|motion| motion.q);
    result.mathieu_modes_mhz =
        motions[0].frequencies.filter(|_| ions.len() == 1).map(|all| all.map(|frequency| frequency / TAU));
    if let Some(index) = motions.iter().position(|motion| motion.frequencies.is_none()) {
        result.verdict = ModesVerdict::Unstable;
        result.reason = format!(
            "{} is unstable in the RF field, at a Mathieu q of {}, whatever the pseudopotential's modes say. Lower the RF's amplitude, or raise its frequency.",
            ions[index].name(),
            significant(motions[index].largest_q())
        );
    }
    result
}

impl Scenario {
    /// Ions at rest in the nominal trap under `voltages`.
    pub fn modes(&self, voltages: &NamedVoltages, options: &ModesOptions) -> Result<Modes, InputError> {
        // The point also chooses among several nulls.
        let mut scenario = self.clone();
        scenario.file.nominal.trap.near_um = self.file.nominal.trap.near_um.or(options.near_um[..].try_into().ok());
        let (apparatus, mut warnings) = scenario.nominal_apparatus()?;
        let mut ions =
            ions_called(&options.ions, self).map_err(|(cause, mend)| InputError::new("--ions", cause, mend))?;
        ions.extend(ions.is_empty().then_some(apparatus.ion));
        let lab_in_words = scenario.ions_and_trap_in_words(&ions, &apparatus);
        let mut trap = apparatus.trap;
        trap.ion = ions[0];

        let mut rows = by_channel(voltages, &apparatus.channel_names, &mut warnings)?;
        let refuse = |cause: String, mend: &str| InputError::new(&voltages.file, cause, mend);
        if let Some(row) = options.row {
            let count = rows.len();
            rows =
                vec![rows.into_iter().nth(row).ok_or_else(|| {
                    refuse(format!("it has {count} rows, and so no row {row}"), "Count `--row` from 0")
                })?];
        } else if rows.is_empty() || rows.len() * 3 * ions.len().pow(2) > MOST_VECTORS {
            return Err(refuse(
                format!("it has {} rows, which are none or too many for {} ions", rows.len(), ions.len()),
                "Choose one by `--row`",
            ));
        }
        if let Some(volts) = rows.iter().flatten().find(|volts| !(-1e6..=1e6).contains(*volts)) {
            return Err(refuse(format!("{volts} V is no electrode's voltage"), "Give volts"));
        }

        let mut near = start(&trap, &rows[0], &options.near_um, &mut warnings)?;
        let crystal = |row: usize| Crystal { trap: &trap, ions: &ions, volts: &rows[row] };
        let follow = |row: usize| {
            crystal(row)
                .equilibrium(near)
                .inspect(|rest| near = rest.positions.iter().sum::<Point>() / ions.len() as f64)
        };
        let rests: Vec<Result<Equilibrium, Unbound>> = (0..rows.len()).map(follow).collect();
        let describe = |(row, rest): (usize, &Result<_, _>)| {
            rest.as_ref().map_or_else(|&why| unbound(&ions, why), |rest| described(&crystal(row), rest))
        };
        let all: Vec<AtRest> = rests.par_iter().enumerate().map(describe).collect();

        let mut first = all[0].clone();
        if let Some((row, worst)) = all
            .iter()
            .enumerate()
            .rev()
            .max_by_key(|(_, own)| own.verdict)
            .filter(|(_, own)| own.verdict > first.verdict)
        {
            (first.verdict, first.reason) = (worst.verdict, format!("In row {row}: {}", worst.reason));
        }
        if trap.in_space().is_some_and(|trap| !trap.space.volume.knows_rf_direction()) {
            warnings.push("A pseudopotential does not give the direction of the RF's field. So the micromotion has none, and the Mathieu frequencies take that field along the radial modes.".into());
        }
        Ok(Modes {
            format_version: FORMAT_VERSION,
            scenario: self.name().into(),
            lab_in_words,
            ions: ions.iter().map(Ion::name).collect(),
            first,
            warnings,
            channel_names: apparatus.channel_names,
            trap: scenario.trap_summary(&[])?,
            rows: if all.len() > 1 { all } else { Vec::new() },
        })
    }
}
