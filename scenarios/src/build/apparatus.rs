//! The hardware. `side` is `nominal` or `truth`, and says where a fault is to be found.

use super::filters::electronics;
use super::light::{self, light};
use super::trap::{self, Wired};
use super::{dac, stages};
use crate::Scenario;
use crate::config::Lab;
use crate::validation::Fault;
use iontwin_hardware_models::{Apparatus, Crystal, Electronics, Ion};
use iontwin_lab::{ChannelLimits, InputError, Limits, quoted};

/// The checks that need no file.
pub(super) fn check(lab: &Lab, side: &str) -> Result<(), Fault> {
    ion(lab, side)?;
    light::check(lab, side)?;
    trap::check(&lab.trap, side)?;
    dac::device(&lab.awg, side)?;
    stages::check(&lab.filter, side)?;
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
    } else if let Some(wired) = trap::of_segments(&lab.trap, side) {
        let channels = wired?.trap.channels();
        limits(lab, side, channels)?;
        electronics(&lab.filter, side, channels)?;
    }
    Ok(())
}

/// The apparatus, and warnings from reading its files.
pub(crate) fn apparatus(scenario: &Scenario, lab: &Lab, side: &str) -> Result<(Apparatus, Vec<String>), InputError> {
    let electrodes = scenario.electrodes(&lab.trap, side)?;
    let build = || {
        let Wired { trap, channel_names, warnings } = electrodes.wired(&lab.trap, side)?;
        let device = dac::device(&lab.awg, side)?;
        let ion = scenario.leading_ion()?.map_or_else(|| ion(lab, side), Ok)?;
        let mut apparatus = Apparatus::new(ion, trap, dac::awg(&lab.awg, device), Electronics::new_board(), light(lab));
        apparatus.electronics = electronics(&lab.filter, side, apparatus.trap.channels())?;
        apparatus.outputs = dac::outputs(&lab.awg, side, apparatus.trap.channels())?;
        (apparatus.device, apparatus.channel_names) = (device, channel_names);
        Ok((apparatus, warnings))
    };
    let (mut apparatus, warnings) = build().map_err(|fault| scenario.locate(fault))?;
    apparatus.stages = scenario.stages(&lab.filter, side, apparatus.trap.channels())?;
    Ok((apparatus, warnings))
}

/// Ions from species such as `40Ca+`, masses in u, or several as in `5*40Ca+`. The error is a cause and a mend.
///
/// The species of `nominal.ion` has the mass and the charge that are given there, and a bare mass has that charge.
pub(crate) fn ions_called(names: &[String], scenario: &Scenario) -> Result<Vec<Ion>, (String, String)> {
    let (nominal, mut ions) = (&scenario.file.nominal, Vec::new());
    for name in names {
        let (count, species) =
            name.split_once('*').map_or((Some(1), &name[..]), |(count, species)| (count.trim().parse().ok(), species));
        let by_mass = Ion::named_or_weighed(species).map(|ion| ion.mass);
        let is_nominal = |ion: &Ion| Ion::named(&nominal.ion.species) == Some(*ion) && scenario.names_its_species();
        let named = Ion::named(species)
            .map(|named| if is_nominal(&named) { ion(nominal, "nominal").unwrap_or(named) } else { named });
        let charge = ion(nominal, "nominal").map_or(nominal.ion.charge_e, |ion| ion.charge);
        let Some((count, found)) =
            count.filter(|&count| count > 0).zip(named.or(by_mass.map(|mass| Ion { mass, charge })))
        else {
            let known = Ion::names().collect::<Vec<_>>().join(", ");
            return Err((
                format!("{} is no ion", quoted(name)),
                format!("Give a mass in u or one of {known}; or several, as in `3*40Ca+`"),
            ));
        };
        if count > Crystal::MOST_IONS - ions.len() {
            return Err((format!("there are more than {} ions", Crystal::MOST_IONS), "Give fewer".into()));
        }
        ions.extend(std::iter::repeat_n(found, count));
    }
    Ok(ions)
}

pub(super) fn ion(lab: &Lab, side: &str) -> Result<Ion, Fault> {
    let mend = || format!("Give `mass_u`, or one of {}", Ion::names().collect::<Vec<_>>().join(", "));
    let unknown =
        || Fault::new(format!("{side}.ion.species"), format!("the species `{}` is not known", lab.ion.species), mend());
    let species = Ion::named(&lab.ion.species);
    let mass = lab.ion.mass_u.or(species.map(|ion| ion.mass)).ok_or_else(unknown)?;
    match (species.map_or(1.0, |ion| ion.charge), lab.ion.charge_e) {
        (1.0, charge) | (charge, 1.0) => Ok(Ion { mass, charge }),
        (own, charge) if own == charge => Ok(Ion { mass, charge }),
        (own, _) => Err(Fault::new(
            format!("{side}.ion.charge_e"),
            format!("the species has the charge {own}"),
            "Remove this key",
        )),
    }
}

pub(crate) fn limits(lab: &Lab, side: &str, channels: usize) -> Result<Limits, Fault> {
    let awg = &lab.awg;
    let ranges = if channels > 0 { dac::ranges(awg, side, channels)? } else { Vec::new() };
    let of_a_range =
        |&(min_v, max_v): &(f64, f64)| ChannelLimits { min_v, max_v, max_slew_v_per_us: awg.max_slew_v_per_us };
    let mut limits = Limits::new(ranges.iter().map(of_a_range).collect(), awg.sample_period_us);
    limits.max_batch = awg.batch;
    limits.time_step_us = Some(lab.faults.time_step_us).filter(|&step| step > 0.0);
    limits.prepared_is_dark = lab.faults.prepared_is_dark;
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
        let (lowest, highest) = ranges[tighter.channel - 1];
        if channel.min_v + 1e-4 > channel.max_v || channel.min_v < lowest || channel.max_v > highest {
            let own = if lowest == -highest { format!("±{highest}") } else { format!("{lowest} to {highest}") };
            return Err(fault(
                format!("{} to {} V is not a range within the DAC's {own} V", channel.min_v, channel.max_v),
                "Correct `min_v` and `max_v`",
            ));
        }
    }
    Ok(limits)
}
