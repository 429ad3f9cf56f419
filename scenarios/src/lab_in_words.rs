//! The nominal lab in a few lines, with which a report opens.

use crate::experiments::{Kind, Whereabouts};
use crate::{Scenario, number};
use iontwin_hardware_models::{Apparatus, Device, Ion};
use std::f64::consts::TAU;

fn trap(scenario: &Scenario, apparatus: &Apparatus) -> String {
    let channels = apparatus.trap.channels();
    let file = scenario.file.nominal.trap.file().map_or(String::new(), |(_, file)| format!(", from {file}"));
    let Some(trap) = apparatus.trap.in_space() else {
        return format!("{channels} channels, known along the axis only{file}");
    };
    format!(
        "{} with {channels} channels{file}; RF of {} V at {} MHz",
        if trap.space.volume.outlines().is_some() { "a surface trap" } else { "a solver's fields" },
        number(trap.drive.amplitude),
        number(trap.drive.frequency / TAU)
    )
}

fn filters(scenario: &Scenario, apparatus: &Apparatus) -> String {
    let (keys, first) = (&scenario.file.nominal.filter, apparatus.chain(0));
    let shape = serde_json::json!(keys.shape).as_str().unwrap_or_default().replace("rc", "RC").replacen('b', "B", 1);
    let kind = match (&keys.response, keys.order) {
        (Some(_), _) => "measured filter".into(),
        (None, Some(order)) => format!("{shape} filter of order {order}"),
        (None, None) => format!("{shape} filter"),
    };
    format!(
        "{kind}{}, 3 dB down at {} MHz{}",
        if keys.stages.is_empty() { String::new() } else { format!(" and {} more stage(s)", keys.stages.len()) },
        number(if first.has_stages() { first.corner() } else { apparatus.electronics[0].board_corner() } / TAU),
        if apparatus.chains().all(|other| other == first) { "" } else { " in the first channel" },
    )
}

fn electronics(scenario: &Scenario, apparatus: &Apparatus) -> String {
    let (awg, gain) = (apparatus.awg, apparatus.dac().output(0).gain);
    let amplifier = match apparatus.outputs.iter().all(|output| output.gain == gain) {
        true if gain == 1.0 => String::new(),
        true => format!(", amplified {} times", number(gain)),
        false => ", with a gain for each channel".into(),
    };
    format!(
        "{}; {} of {} bits over ±{} V{amplifier}, {} µs a sample",
        filters(scenario, apparatus),
        apparatus.device.map_or("DAC", Device::name),
        awg.bits,
        number(awg.range),
        number(awg.sample_period)
    )
}

impl Scenario {
    /// Each part of the nominal lab that the experiment uses, and what it is.
    pub fn nominal_lab_in_words(&self) -> Vec<[String; 2]> {
        let apparatus = self.first_position().and_then(|_| self.apparatus().ok());
        self.lab_in_words(self.kind, apparatus.as_ref())
    }

    /// The parts that matter to `ions` at rest.
    pub(crate) fn ions_and_trap_in_words(&self, ions: &[Ion], apparatus: &Apparatus) -> Vec<[String; 2]> {
        let names: Vec<String> = ions.iter().map(Ion::name).collect();
        let counted = |alike: &[String]| match alike {
            [one] => one.clone(),
            _ => format!("{} × {}", alike.len(), alike[0]),
        };
        let in_order: Vec<String> = names.chunk_by(|a, b| a == b).map(counted).collect();
        let heading = if ions.len() > 1 { "ions" } else { "ion" };
        vec![[heading.into(), in_order.join(", ")], ["trap".into(), trap(self, apparatus)]]
    }

    /// Each part that an experiment of this `kind` uses, and what it is. The `apparatus` is that of its waveform.
    pub(crate) fn lab_in_words(&self, kind: Kind, apparatus: Option<&Apparatus>) -> Vec<[String; 2]> {
        let (ion, beam) = (&self.file.nominal.ion, &self.file.nominal.beam);
        let by_its_keys = || ion.mass_u.map_or(ion.species.clone(), |mass| format!("{mass} u"));
        let light = format!(
            "{}{} nm at {}° to the axis, with a waist of {} µm and a peak Ω/2π of {} MHz",
            if beam.second.is_some() { "a Raman pair; the first has " } else { "" },
            number(beam.wavelength_nm),
            number(beam.angle_deg),
            number(beam.waist_um),
            number(beam.peak_rabi_mhz)
        );
        let parts = [
            ("ion", Some(apparatus.map_or_else(by_its_keys, |apparatus| apparatus.ion.name()))),
            ("trap", apparatus.map(|apparatus| trap(self, apparatus))),
            ("beam", (kind.needs().ion != Whereabouts::AtRestInTheDark).then_some(light)),
            ("electronics", apparatus.map(|apparatus| electronics(self, apparatus))),
        ];
        parts.into_iter().filter_map(|(part, words)| Some([part.into(), words?])).collect()
    }
}
