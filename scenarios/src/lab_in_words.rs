//! The nominal lab in a few lines, with which a report opens.

use crate::experiments::{Kind, Whereabouts};
use crate::{Scenario, number};
use iontwin_hardware_models::{Apparatus, Electronics, Ion};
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

fn electronics(scenario: &Scenario, apparatus: &Apparatus) -> String {
    let (awg, first): (_, &Electronics) = (apparatus.awg, &apparatus.electronics[0]);
    let shape = serde_json::json!(scenario.file.nominal.filter.shape);
    format!(
        "{} filter, 3 dB down at {} MHz{}; DAC of {} bits over ±{} V, {} µs a sample",
        shape.as_str().unwrap_or_default().replace("rc", "RC").replacen('b', "B", 1),
        number(first.board_corner() / TAU),
        if apparatus.electronics.iter().all(|other| other == first) { "" } else { " in the first channel" },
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
