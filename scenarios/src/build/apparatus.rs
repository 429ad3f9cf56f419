//! The hardware. `side` is `nominal` or `truth`, and says where a fault is to be found.

use super::filters::electronics;
use super::light::{self, light};
use crate::Scenario;
use crate::config::{self, ElectrodeName, Lab};
use crate::validation::Fault;
use iontwin_hardware_models::{Apparatus, Awg, AxialElectrodes, Electrode, Electronics, Ion, SmoothCurve, Trap};
use iontwin_lab::{ChannelLimits, InputError, Limits, MAX_CHANNELS, quoted};
use iontwin_storage::read_potentials;
use rayon::prelude::*;
use std::sync::Arc;

/// The checks that need no file.
pub(super) fn check(lab: &Lab, side: &str) -> Result<(), Fault> {
    ion(lab, side)?;
    light::check(lab, side)?;
    if lab.qubit.scattering.as_ref().is_some_and(|light| light.polarisation == [0.0; 3]) {
        return Err(Fault::new(
            format!("{side}.qubit.scattering.polarisation"),
            "there is no light",
            "Give one intensity above zero",
        ));
    } else if lab.detector.photons.as_ref().is_some_and(|photons| photons.dark_counts >= photons.bright_counts) {
        return Err(Fault::new(
            format!("{side}.detector.photons.dark_counts"),
            "a dark ion gives as many photons as a bright one",
            "Lower it",
        ));
    } else if lab.trap.potentials.is_none() {
        let channels = trap(&lab.trap, side, segments(&lab.trap))?.channels();
        limits(lab, side, channels)?;
        electronics(&lab.filter, side, channels)?;
    }
    Ok(())
}

/// The apparatus, and warnings from reading its table.
pub(crate) fn apparatus(scenario: &Scenario, lab: &Lab, side: &str) -> Result<(Apparatus, Vec<String>), InputError> {
    let (electrodes, warnings) = electrodes(scenario, lab)?;
    let build = || {
        let trap = trap(&lab.trap, side, electrodes)?;
        let awg = Awg { sample_period: lab.awg.sample_period_us, range: lab.awg.range_v, bits: lab.awg.bits };
        let mut apparatus = Apparatus::new(ion(lab, side)?, trap, awg, Electronics::new_board(), light(lab));
        apparatus.electronics = electronics(&lab.filter, side, apparatus.trap.channels())?;
        Ok(apparatus)
    };
    Ok((build().map_err(|fault| scenario.locate(fault))?, warnings))
}

fn electrodes(scenario: &Scenario, lab: &Lab) -> Result<(Named, Vec<String>), InputError> {
    match &lab.trap.potentials {
        Some(path) => tabulated(&scenario.path_to(path), lab.trap.channels.is_empty()),
        None => Ok((segments(&lab.trap), Vec::new())),
    }
}

/// The electrodes on each channel of the nominal lab, joined by `+`.
pub(crate) fn channel_names(scenario: &Scenario) -> Result<Vec<String>, InputError> {
    let (electrodes, _) = electrodes(scenario, &scenario.file.nominal)?;
    let wiring = wiring(&scenario.file.nominal.trap, "nominal", &electrodes).map_err(|fault| scenario.locate(fault))?;
    Ok(wiring
        .iter()
        .map(|own| own.iter().map(|&index| &electrodes[index].0[..]).collect::<Vec<_>>().join("+"))
        .collect())
}

fn ion(lab: &Lab, side: &str) -> Result<Ion, Fault> {
    let mend = || format!("Give `mass_u`, or one of {}", Ion::names().collect::<Vec<_>>().join(", "));
    let unknown =
        || Fault::new(format!("{side}.ion.species"), format!("the species `{}` is not known", lab.ion.species), mend());
    let mass = lab.ion.mass_u.or(Ion::named(&lab.ion.species).map(|ion| ion.mass)).ok_or_else(unknown)?;
    Ok(Ion { mass, charge: lab.ion.charge_e })
}

/// Electrodes with their names.
type Named = Vec<(String, Electrode)>;

fn segments(trap: &config::Trap) -> Named {
    (1..)
        .map(|number: usize| number.to_string())
        .zip(Trap::segments(&trap.widths_um, trap.gap_um, trap.strength, trap.softness_um))
        .collect()
}

/// Whether a name is that of the RF or of ground, such as `RF`, `rf_2`, `V_RF` or `GND`, which no AWG drives.
fn is_not_driven(name: &str) -> bool {
    name.to_lowercase()
        .split(|c: char| !c.is_alphabetic())
        .any(|word| word.starts_with("rf") || ["vrf", "gnd", "ground"].contains(&word))
}

/// Smooths each column of a table. If it `is_unwired`, those that an AWG drives are put in order along the axis.
fn tabulated(path: &std::path::Path, is_unwired: bool) -> Result<(Named, Vec<String>), InputError> {
    let mut table = read_potentials(path)?;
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
        if values.iter().any(|value| value.abs() > 1.5) {
            return Err(error(
                "one volt on an electrode cannot give more than one volt",
                "Give potentials in V/V, and remove other columns".into(),
            ));
        }
        let too_few = || {
            error(
                "there are too few points to smooth",
                format!("Give {} or more positions", SmoothCurve::FEWEST_POINTS),
            )
        };
        Ok((name.clone(), Electrode::Table(Arc::new(SmoothCurve::fit(&table.positions, values).ok_or_else(too_few)?))))
    };
    let electrodes: Vec<Result<_, InputError>> = table.electrodes.par_iter().map(smooth).collect();
    Ok((electrodes.into_iter().collect::<Result<_, _>>()?, table.warnings))
}

/// For each channel, the indices of its electrodes.
fn wiring(config: &config::Trap, side: &str, electrodes: &Named) -> Result<Vec<Vec<usize>>, Fault> {
    if config.channels.is_empty() {
        return Ok((0..electrodes.len()).map(|index| vec![index]).collect());
    }
    let mut taken = vec![false; electrodes.len()];
    let mut wire = |channel: usize, name: &ElectrodeName| {
        let (index, name) = match name {
            ElectrodeName::Number(number) => {
                (number.checked_sub(1).filter(|&index| index < electrodes.len()), number.to_string())
            }
            ElectrodeName::Name(name) => {
                (electrodes.iter().position(|known| known.0.eq_ignore_ascii_case(name)), name.clone())
            }
        };
        let fault = |cause: &str, mend: String| {
            Fault::new(format!("{side}.trap.channels.{channel}"), format!("electrode `{name}` {cause}"), mend)
        };
        let index = index.ok_or_else(|| {
            fault(
                "does not exist",
                format!("Choose from {}", electrodes.iter().map(|known| &known.0[..]).collect::<Vec<_>>().join(", ")),
            )
        })?;
        if std::mem::replace(&mut taken[index], true) {
            Err(fault("is wired twice", "Give each electrode to one channel".into()))
        } else {
            Ok(index)
        }
    };
    let wired = config
        .channels
        .iter()
        .enumerate()
        .map(|(channel, names)| names.iter().map(|name| wire(channel, name)).collect::<Result<_, _>>());
    wired.collect()
}

fn trap(config: &config::Trap, side: &str, electrodes: Named) -> Result<Trap, Fault> {
    let of_channel = |own: Vec<usize>| own.into_iter().map(|index| electrodes[index].1.clone()).collect();
    let channels: Vec<Vec<Electrode>> = wiring(config, side, &electrodes)?.into_iter().map(of_channel).collect();
    if !(1..=MAX_CHANNELS).contains(&channels.len()) || channels.iter().any(Vec::is_empty) {
        return Err(Fault::new(
            format!("{side}.trap"),
            "a channel has no electrode, or there are no channels or too many",
            format!("Give 1 to {MAX_CHANNELS} channels"),
        ));
    }
    for (key, values) in [("gains", &config.gains), ("shifts_um", &config.shifts_um)] {
        if values.len() > channels.len() {
            return Err(Fault::new(
                format!("{side}.trap.{key}"),
                format!("there are {} values for {} channels", values.len(), channels.len()),
                "Give one for each channel",
            ));
        }
    }
    let mut trap = Trap::new(AxialElectrodes(channels));
    config.gains.iter().enumerate().for_each(|(channel, &gain)| trap.alter(channel, gain, 0.0));
    config.shifts_um.iter().enumerate().for_each(|(channel, &shift)| trap.alter(channel, 1.0, shift));
    // A field along +z is a potential that falls along it.
    (trap.stray_gradient, trap.stray_curvature) =
        (-config.stray_field_v_per_m * 1e-6, -config.stray_gradient_v_per_m2 * 1e-12);
    Ok(trap)
}

pub(crate) fn limits(lab: &Lab, side: &str, channels: usize) -> Result<Limits, Fault> {
    let awg = &lab.awg;
    let mut limits = Limits::new(
        vec![
            ChannelLimits { min_v: -awg.range_v, max_v: awg.range_v, max_slew_v_per_us: awg.max_slew_v_per_us };
            channels
        ],
        awg.sample_period_us,
    );
    limits.max_batch = awg.batch;
    limits.standing_v = awg.standing_v.clone().filter(|_| channels > 0);
    if let Some(count) = limits.standing_v.as_ref().map(Vec::len).filter(|&count| count != channels) {
        let cause = format!("there are {count} values for {channels} channels");
        return Err(Fault::new(format!("{side}.awg.standing_v"), cause, "Give one for each channel"));
    }
    for (index, tighter) in awg.limits.iter().enumerate().filter(|_| channels > 0) {
        let fault = |cause: String, mend: &str| Fault::new(format!("{side}.awg.limits.{index}"), cause, mend);
        let found = tighter.channel.checked_sub(1).and_then(|channel| limits.channels.get_mut(channel));
        let channel = found.ok_or_else(|| {
            fault(format!("there is no channel {} among {channels}", tighter.channel), "Give `channel`, from 1")
        })?;
        *channel = ChannelLimits {
            min_v: tighter.min_v.unwrap_or(channel.min_v),
            max_v: tighter.max_v.unwrap_or(channel.max_v),
            max_slew_v_per_us: tighter.max_slew_v_per_us.unwrap_or(channel.max_slew_v_per_us),
        };
        if channel.min_v + 1e-4 > channel.max_v || channel.min_v < -awg.range_v || channel.max_v > awg.range_v {
            return Err(fault(
                format!("{} to {} V is not a range within the DAC's ±{} V", channel.min_v, channel.max_v, awg.range_v),
                "Correct `min_v` and `max_v`",
            ));
        }
    }
    Ok(limits)
}
