//! The figures and the verdict of ions under one row of voltages.

use super::{AtRest, ModesVerdict, in_words};
use crate::significant;
use iontwin_hardware_models::series::{extent, largest};
use iontwin_hardware_models::space::{Parts, Point, Site};
use iontwin_hardware_models::{Crystal, Equilibrium, Unbound};
use std::f64::consts::TAU;

/// Ions lie along the axis if their row's direction has at least this share along it.
const ALONG_THE_AXIS: f64 = 0.7;
/// A pseudopotential that is off by this share, as at a Mathieu q of 0.4, is worth a warning.
const NOTABLE_SHIFT: f64 = 0.03;
/// Micromotion that changes a spacing by this share changes the spring between those ions by three times as much.
const NOTABLE_BREATHING: f64 = 0.01;

pub(super) fn unbound(crystal: &Crystal, why: Unbound) -> AtRest {
    let reason = match why {
        Unbound::Escapes(index, place) => format!(
            "There is no well here for these ions: ion {}, {}, slides away through {}. Check the voltages and `--near`, or raise the RF's amplitude.",
            index + 1,
            crystal.ions[index].name(),
            in_words(crystal.trap, &place)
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

pub(super) fn described(crystal: &Crystal, rest: &Equilibrium) -> AtRest {
    let (Crystal { trap, ions, volts }, positions) = (*crystal, &rest.positions);
    let modes = crystal.modes(positions);
    let as_drawn = |vector: Point| <[f64; 3]>::from(trap.turn() * vector);
    let mut result = AtRest {
        positions_um: Some(positions.iter().map(|&place| as_drawn(place)).collect()),
        modes_mhz: Some(modes.iter().map(|mode| mode.frequency / TAU).collect()),
        mode_vectors: Some(modes.iter().map(|mode| mode.vector.iter().map(|&part| as_drawn(part)).collect()).collect()),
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
        result.saddle_um = saddle.flatten().map(as_drawn);
    }
    let Some(in_space) = trap.in_space() else { return result };

    let space = &in_space.space;
    let (first, last) = extent(positions.iter().map(|place| place[space.axis]));
    let micromotion = || ions.iter().zip(positions).map(|(&ion, place)| 1e3 * in_space.micromotion(ion, place));
    result.rf_null_um = Some(as_drawn(space.exact_null((first + last) / 2.0)));
    result.off_null_um =
        Some(positions.iter().map(|place| (place - space.exact_null(place[space.axis])).norm()).collect());
    result.micromotion_amplitude_nm = Some(micromotion().map(|vector| vector.norm()).collect());
    result.micromotion_nm = space.volume.knows_rf_direction().then(|| micromotion().map(as_drawn).collect());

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
        return result;
    }
    let in_mhz = |all: Vec<f64>| all.into_iter().map(|frequency| frequency / TAU).collect();
    result.floquet_modes_mhz = crystal.frequencies_in_the_rf(positions).map(in_mhz);
    if result.floquet_modes_mhz.is_none() && result.verdict == ModesVerdict::Ok {
        result.verdict = ModesVerdict::Unstable;
        result.reason = "One ion alone would be held, but a mode of this crystal grows in the RF field. Lower the axial frequency, or change the RF's amplitude.".into();
    }
    result
}

/// What limits the frequencies of ions that are `at_rest`.
pub(super) fn caveats(at_rest: &AtRest) -> Vec<String> {
    let Some((plain, full)) = at_rest.modes_mhz.as_ref().zip(at_rest.floquet_modes_mhz.as_ref()) else {
        return Vec::new();
    };
    let mut caveats = Vec::new();
    let shift = largest(plain.iter().zip(full).map(|(plain, full)| plain / full - 1.0));
    if shift > NOTABLE_SHIFT {
        caveats.push(format!(
            "At this Mathieu q the pseudopotential's frequencies are up to {:.0}% off. Take those in the full RF, `mathieu_modes_mhz`.",
            100.0 * shift
        ));
    }
    let places = at_rest.positions_um.iter().flatten().zip(at_rest.micromotion_nm.iter().flatten());
    let ions: Vec<[Point; 2]> = places.map(|(&place, &swing)| [place.into(), 1e-3 * Point::from(swing)]).collect();
    let breathing =
        largest(ions.array_windows().map(|[one, next]| (next[1] - one[1]).norm() / (next[0] - one[0]).norm()));
    if breathing > NOTABLE_BREATHING {
        caveats.push(format!(
            "Micromotion changes the ions' spacing by up to {:.0}%. The frequencies in the full RF leave that out, which may move them by about as much.",
            100.0 * breathing
        ));
    }
    caveats
}
