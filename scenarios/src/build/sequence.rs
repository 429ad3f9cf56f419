//! The plans of `[design.split]`, `[design.merge]` and `[design.sequence]`, and the noise that heats their ions.

use super::ions_called;
use crate::Scenario;
use crate::config::{self, Action, Lab};
use crate::validation::Fault;
use iontwin_control::{Sequence, Step, Trajectory};
use iontwin_hardware_models::{Ion, RadialModes, WellPlan};
use iontwin_twin::Noise;
use std::f64::consts::TAU;

/// 1 (V/m)²/Hz in (V/µm)²/MHz, and 1 nV²/Hz in V²/MHz.
const FIELD_SPECTRUM: f64 = 1e-6;
const DAC_SPECTRUM: f64 = 1e-12;

pub(super) fn radial_modes(
    splitting_mhz: Option<f64>,
    tilt_deg: Option<f64>,
    table: &str,
) -> Result<Option<RadialModes>, Fault> {
    if tilt_deg.is_some() && splitting_mhz.is_none_or(|mhz| mhz == 0.0) {
        let cause = "modes have a direction only if their frequencies differ";
        return Err(Fault::new(format!("{table}.tilt_deg"), cause, "Give `splitting_mhz` too"));
    }
    Ok(splitting_mhz.map(|mhz| RadialModes { tilt: tilt_deg.unwrap_or_default().to_radians(), splitting: TAU * mhz }))
}

/// The noise of a `lab` whose heating rate is given for this `ion`.
pub(crate) fn noise(lab: &Lab, side: &str) -> Result<Noise, Fault> {
    let (keys, ion) = (&lab.noise, super::apparatus::ion(lab, side)?);
    let frequency = TAU * keys.frequency_mhz;
    let spectrum = match (keys.heating_quanta_per_s, keys.field_v2_per_m2_hz) {
        (Some(_), Some(_)) => {
            let cause = "it says the same as `field_v2_per_m2_hz`";
            return Err(Fault::new(format!("{side}.noise.heating_quanta_per_s"), cause, "Give one of the two"));
        }
        (Some(rate), None) => 1e-6 * rate / Noise::rate_per_spectrum(ion, frequency),
        (None, spectrum) => FIELD_SPECTRUM * spectrum.unwrap_or_default(),
    };
    let exponent = if spectrum > 0.0 { keys.exponent } else { 0.0 };
    Ok(Noise {
        field: spectrum * frequency.powf(exponent),
        exponent,
        dac: DAC_SPECTRUM * keys.dac_nv_per_root_hz.powi(2),
    })
}

/// One step, with its time multiplied by `stretch` unless it is a wait.
fn step(keys: &config::Step, table: &str, stretch: f64) -> Result<Step, Fault> {
    let missing = |key: &str, mend: &str| Fault::new(table, format!("the step has no `{key}`"), mend);
    let action = keys.action.ok_or_else(|| missing("action", "Give `move`, `wait`, `split` or `merge`"))?;
    let own = keys.duration_us.ok_or_else(|| missing("duration_us", "Say how long it takes"))?;
    let (ion, duration) = (keys.ion.unwrap_or(1).saturating_sub(1), stretch * own);
    let unused = [
        ("to_um", keys.to_um.is_some() && action != Action::Move),
        ("ramp_us", keys.ramp_us.is_some() && action != Action::Move),
        ("distance_um", keys.distance_um.is_some() && action != Action::Split),
        ("ion", keys.ion.is_some() && action == Action::Wait),
    ];
    if let Some((key, _)) = unused.into_iter().find(|(_, is_unused)| *is_unused) {
        return Err(Fault::new(format!("{table}.{key}"), "this action has no use for it", "Remove it"));
    } else if keys.ramp_us.is_some_and(|ramp| 2.0 * ramp > own) {
        return Err(Fault::new(format!("{table}.ramp_us"), "the two ramps are longer than the move", "Shorten them"));
    }
    Ok(match action {
        Action::Wait => Step::Wait { duration: own },
        Action::Merge => Step::Merge { ion, duration },
        Action::Split => {
            let distance = keys.distance_um.ok_or_else(|| missing("distance_um", "Say how far apart the wells end"))?;
            Step::Split { ion, distance, duration }
        }
        Action::Move => {
            let to = keys.to_um.ok_or_else(|| missing("to_um", "Say where the move ends"))?;
            Step::Move {
                ion,
                to,
                duration,
                course: keys.ramp_us.map(|ramp| Trajectory::ConstantSpeed { ramp: ramp / own }),
            }
        }
    })
}

impl config::Design {
    /// The tables that say what the waveform does, of which there may be one.
    pub(crate) fn tables(&self) -> Vec<&'static str> {
        let given = [
            ("design.wells", !self.wells.is_empty()),
            ("design.split", self.split.is_some()),
            ("design.merge", self.merge.is_some()),
            ("design.sequence", self.sequence.is_some()),
        ];
        given.into_iter().filter_map(|(table, is_given)| is_given.then_some(table)).collect()
    }

    /// Each list of ions, with its key.
    fn ion_lists(&self) -> impl Iterator<Item = (String, &Vec<String>)> {
        let wells =
            self.wells.iter().enumerate().map(|(index, well)| (format!("design.wells.{index}.ions"), &well.ions));
        let others = [
            ("design.split.ions", self.split.as_ref().map(|split| &split.ions)),
            ("design.merge.ions", self.merge.as_ref().map(|merge| &merge.ions)),
            ("design.sequence.ions", self.sequence.as_ref().map(|sequence| &sequence.ions)),
        ];
        wells.chain(others.into_iter().filter_map(|(key, ions)| Some((key.into(), ions?))))
    }
}

impl Scenario {
    pub(super) fn ions_at(&self, key: &str, names: &[String]) -> Result<Vec<Ion>, Fault> {
        ions_called(names, self).map_err(|(cause, mend)| Fault::new(key, cause, mend))
    }

    /// The ion whose frequencies the design gives, if that is not `nominal.ion`: the first, if none is of that kind.
    pub(super) fn leading_ion(&self) -> Result<Option<Ion>, Fault> {
        let (nominal, mut all) = (super::apparatus::ion(&self.file.nominal, "nominal")?, Vec::new());
        for (key, names) in self.file.design.ion_lists() {
            all.extend(if names.is_empty() { vec![nominal] } else { self.ions_at(&key, names)? });
        }
        Ok(all.first().copied().filter(|_| !all.contains(&nominal)))
    }

    /// Refuses tables of `[design]` that do not go together, or with the experiment.
    pub(super) fn check_crystals(&self) -> Result<(), Fault> {
        let (design, tables) = (&self.file.design, self.file.design.tables());
        let is_a_sequence = design.wells.is_empty() && !tables.is_empty();
        let named = design.ion_lists().find(|(_, names)| is_a_sequence || !names.is_empty());
        if let [first, second, ..] = tables[..] {
            return Err(Fault::new(
                second,
                format!("`{first}` also says what the waveform does"),
                "Give one. `[design.sequence]` chains several steps",
            ));
        } else if let Some((key, _)) = named.filter(|_| !self.kind.needs().takes_crystals) {
            let key = if is_a_sequence { tables[0] } else { &key };
            return Err(Fault::new(
                key,
                "scans and learning take one ion, in one of `[[design.wells]]`",
                "Set `kind = \"design\"`",
            ));
        } else if is_a_sequence && design.samples.is_some() {
            return Err(Fault::new("design.samples", "`duration_us` sets the length", "Remove it"));
        } else if is_a_sequence && self.file.truth.errors.sized_to_m_s.is_some() {
            return Err(Fault::new(
                "truth.errors.sized_to_m_s",
                "this waveform has no one velocity to size them by",
                "Remove it",
            ));
        }
        noise(&self.file.nominal, "nominal")?;
        noise(&self.real_lab, "truth")?;
        let ion = self.leading_ion()?.map_or_else(|| super::apparatus::ion(&self.file.nominal, "nominal"), Ok)?;
        self.sequence_plans(ion, 1.0).map(drop)
    }

    fn split_or_merge(&self, keys: &config::Parting, table: &str, ion: Ion, stretch: f64) -> Result<Sequence, Fault> {
        let ions =
            if keys.ions.is_empty() { vec![ion; 2] } else { self.ions_at(&format!("{table}.ions"), &keys.ions)? };
        let [lower, upper] = ions[..] else {
            let cause = format!("a pair is split or merged, and these are {}", ions.len());
            return Err(Fault::new(format!("{table}.ions"), cause, "Give two"));
        };
        let (distance, duration) = (keys.distance_um, stretch * keys.duration_us);
        let (half, step) = match table {
            "design.split" => (0.0, Step::Split { ion: 0, distance, duration }),
            _ => (distance / 2.0, Step::Merge { ion: 0, duration }),
        };
        let mut sequence =
            Sequence::new(vec![(lower, keys.at_um - half), (upper, keys.at_um + half)], TAU * keys.frequency_mhz);
        sequence.radial = radial_modes(keys.splitting_mhz, keys.tilt_deg, table)?;
        sequence.steps = vec![step];
        Ok(sequence)
    }

    fn chain(&self, keys: &config::Sequence, ion: Ion, stretch: f64) -> Result<Sequence, Fault> {
        const TABLE: &str = "design.sequence";
        let ions = if keys.ions.is_empty() { vec![ion] } else { self.ions_at("design.sequence.ions", &keys.ions)? };
        let places = match (keys.at_um, keys.places_um.len()) {
            (at, 0) => vec![at.unwrap_or_default(); ions.len()],
            (None, count) if count == ions.len() => keys.places_um.clone(),
            _ => {
                let mend = format!("Give `at_um`, or else one place for each of the {} ions", ions.len());
                return Err(Fault::new("design.sequence.places_um", "it does not say where each ion starts", mend));
            }
        };
        if keys.steps.is_empty() {
            return Err(Fault::new(TABLE, "it has no step", "Add a `[[design.sequence.steps]]` table"));
        }
        let mut sequence = Sequence::new(ions.into_iter().zip(places).collect(), TAU * keys.frequency_mhz);
        sequence.radial = radial_modes(keys.splitting_mhz, keys.tilt_deg, TABLE)?;
        let steps =
            keys.steps.iter().enumerate().map(|(index, keys)| step(keys, &format!("{TABLE}.steps.{index}"), stretch));
        sequence.steps = steps.collect::<Result<_, _>>()?;
        Ok(sequence)
    }

    /// The plans of a split, a merge or a sequence, if there is one, with all but its waits `stretch` times as long.
    pub(super) fn sequence_plans(&self, ion: Ion, stretch: f64) -> Result<Option<Vec<WellPlan>>, Fault> {
        let design = &self.file.design;
        let (table, sequence) = match (&design.split, &design.merge, &design.sequence) {
            (Some(keys), ..) => ("design.split", self.split_or_merge(keys, "design.split", ion, stretch)?),
            (_, Some(keys), _) => ("design.merge", self.split_or_merge(keys, "design.merge", ion, stretch)?),
            (.., Some(keys)) => ("design.sequence", self.chain(keys, ion, stretch)?),
            _ => return Ok(None),
        };
        let at_fault = |error: iontwin_control::StepError| {
            let key = error
                .step
                .filter(|_| design.sequence.is_some())
                .map_or(table.into(), |step| format!("{table}.steps.{step}"));
            Fault::new(key, error.cause, error.mend)
        };
        sequence.plans(ion, self.file.nominal.awg.sample_period_us).map(Some).map_err(at_fault)
    }
}
