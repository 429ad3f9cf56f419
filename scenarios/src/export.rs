//! A checked waveform as its DAC takes it: codes or spline words, the way home, and the map of channels.

use crate::experiments::confirm_in_the_twin;
use crate::{RunError, RunFolder, RunVerdict, Scenario, write_json};
use iontwin_control::DesignError;
use iontwin_hardware_models::{Apparatus, Device, Knot};
use iontwin_lab::{FORMAT_VERSION, InputError, Limits, Waveform};
use iontwin_storage::{Cell, Outbox, columns_to_csv, write_atomically, write_waveform};
use serde::Serialize;
use std::path::Path;

/// The files that only an export has. None may outlast the waveform that it belongs to.
pub(crate) const FILES: [&str; 5] =
    ["codes.csv", "return_codes.csv", "splines.csv", "return_splines.csv", "channels.csv"];

/// A scenario's DAC, with its amplifiers and its limits.
#[derive(Clone, Debug)]
pub struct LabDac {
    apparatus: Apparatus,
    limits: Limits,
}

/// One channel's row of the map.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DacChannel {
    /// Its number among a waveform's columns, from 1.
    pub channel: usize,
    /// The electrodes on it, joined by `+`.
    pub electrodes: String,
    /// The device's card, from 0.
    pub card: usize,
    /// The output on that card, from 0.
    pub output: usize,
    /// The gain of its amplifier.
    pub gain: f64,
    /// What that puts out for 0 V.
    pub offset_v: f64,
}

/// What is needed to use the codes.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DacDescription {
    /// `fastino`, `zotino`, `shuttler` or `pdq`, if it is one of those.
    pub device: Option<String>,
    /// The time between samples.
    pub sample_period_us: f64,
    /// A Fastino's frame, or a spline's cycle.
    pub tick_us: Option<f64>,
    /// How often the output changes in a sample: 1 if it is held, and otherwise the interpolator's rate or the spline's cycles.
    pub updates_per_sample: usize,
    /// The code of 0 V.
    pub code_of_zero: i64,
    /// The DAC's own volts for each code beyond that.
    pub volts_per_code: f64,
    /// Where each channel is wired.
    pub channels: Vec<DacChannel>,
}

/// A waveform as the DAC takes it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Codes {
    /// The volts that it stands for: each code's own, or the samples that the splines pass through.
    pub waveform: Waveform,
    /// For each channel and sample, the driver's word; or that which a spline puts out as the sample begins.
    pub words: Vec<Vec<i64>>,
    /// For each channel, its knots. There are none unless the device plays splines.
    pub knots: Vec<Vec<Knot>>,
}

/// A checked waveform and its way home, ready for the DAC.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Export {
    /// The version of this format.
    pub format_version: u32,
    /// The scenario's name.
    pub scenario: String,
    /// Always `ok`, since nothing else is exported.
    pub verdict: RunVerdict,
    /// What was checked.
    pub reason: String,
    /// What else the user should know.
    pub warnings: Vec<String>,
    /// The DAC.
    #[serde(flatten)]
    pub dac: DacDescription,
    /// In a lab with standing voltages the waveform is a round trip, and its transport begins at this time.
    pub transport_starts_us: Option<f64>,
    /// The waveform.
    #[serde(skip)]
    pub there: Codes,
    /// The way from its last row to its first, unless those are the same.
    #[serde(skip)]
    pub home: Option<Codes>,
}

impl LabDac {
    /// What a lab with this DAC allows.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Its codes and its channels.
    pub fn description(&self) -> DacDescription {
        let (apparatus, dac) = (&self.apparatus, self.apparatus.dac());
        let per_card = apparatus.device.map_or(usize::MAX, Device::channels_per_card);
        let channel = |index: usize| DacChannel {
            channel: index + 1,
            electrodes: apparatus.channel_names.get(index).cloned().unwrap_or_default(),
            card: dac.output(index).number / per_card,
            output: dac.output(index).number % per_card,
            gain: dac.output(index).gain,
            offset_v: dac.output(index).offset,
        };
        DacDescription {
            device: apparatus.device.map(|device| device.name().to_lowercase()),
            sample_period_us: apparatus.awg.sample_period,
            tick_us: apparatus.device.filter(|&device| device != Device::Zotino).map(Device::tick),
            updates_per_sample: dac.updates_per_sample(),
            code_of_zero: apparatus.device.map_or(0, Device::word_of_zero),
            volts_per_code: dac.volts_per_word(),
            channels: (0..apparatus.trap.channels()).map(channel).collect(),
        }
    }

    /// The codes of a `waveform` that a run sends its lab, unless it breaks a limit or the DAC cannot play it. The error says why.
    pub fn codes(&self, waveform: &Waveform) -> Result<Codes, String> {
        let dac = self.apparatus.dac();
        self.limits.check_waveform(waveform).map_err(|refusal| refusal.to_string())?;
        dac.fault(&[waveform.channels()]).map_or(Ok(()), Err)?;
        let channels = || waveform.channels().iter().enumerate();
        let put_out = |(channel, volts): (usize, &Vec<f64>)| match dac.plays_splines() {
            true => volts.clone(),
            false => volts.iter().map(|&volts| dac.nearest(channel, volts)).collect(),
        };
        Ok(Codes {
            waveform: Waveform::new(waveform.sample_period(), channels().map(put_out).collect())?,
            words: channels().map(|(channel, volts)| dac.words(channel, volts)).collect(),
            knots: channels()
                .filter(|_| dac.plays_splines())
                .map(|(channel, volts)| dac.knots(channel, volts))
                .collect(),
        })
    }
}

impl Scenario {
    /// The nominal DAC, which turns a waveform into codes.
    pub fn dac(&self) -> Result<LabDac, RunError> {
        let apparatus = self.apparatus()?;
        let channels = apparatus.trap.channels();
        apparatus.dac().fault_of_the_period(channels).map_or(Ok(()), |fault| Err(DesignError::Invalid(fault)))?;
        let limits =
            crate::build::limits(&self.file.nominal, "nominal", channels).map_err(|fault| self.locate(fault))?;
        Ok(LabDac { apparatus, limits })
    }

    /// Designs the scenario's waveform, or checks the one that it is given, and turns it and its way home into codes.
    pub fn export(&self) -> Result<Export, RunError> {
        let (lab, (_, mut warnings)) = (self.dac()?, self.nominal_apparatus()?);
        let design = self.waveform_for(&lab.apparatus, &lab.limits, &self.request(&lab.apparatus)?, &mut warnings)?;
        warnings.extend_from_slice(design.checked.warnings());
        let loaded = design.checked.loaded();
        let (confirmed, home) = rayon::join(|| confirm_in_the_twin(&design), || design.way_back(loaded));
        confirmed?;
        let home = home.unwrap_or_else(|error| {
            warnings.push(format!("There is no return waveform, so the way back is left to you: {error}."));
            None
        });
        let both = Vec::from_iter(
            [loaded].into_iter().chain(home.as_ref().map(|home| home.waveform())).map(Waveform::channels),
        );
        lab.apparatus.dac().fault(&both).map_or(Ok(()), |fault| Err(DesignError::Invalid(fault)))?;
        let codes = |waveform: &Waveform| lab.codes(waveform).map_err(DesignError::Invalid);
        Ok(Export {
            format_version: FORMAT_VERSION,
            scenario: self.name().into(),
            verdict: RunVerdict::Ok,
            reason: format!(
                "The codes pass the check, as the nominal {} and filters play them. A well strays by up to {:.3} µm.",
                lab.apparatus.device.map_or("DAC", Device::name),
                design.checked.strays()
            ),
            warnings,
            dac: lab.description(),
            transport_starts_us: Some(design.lead()).filter(|&lead| lead > 0.0),
            there: codes(loaded)?,
            home: home.map(|home| codes(home.waveform())).transpose()?,
        })
    }
}

fn numbers(values: impl Iterator<Item = i64>) -> Vec<Cell> {
    values.map(|value| Cell::Number(value as f64)).collect()
}

impl Export {
    fn codes_as_csv(codes: &Codes) -> String {
        let column = |(words, channel): (&Vec<i64>, usize)| (format!("ch{channel}"), numbers(words.iter().copied()));
        columns_to_csv(&Vec::from_iter(codes.words.iter().zip(1..).map(column)))
    }

    fn splines_as_csv(&self, codes: &Codes) -> String {
        let of_a_channel = |(knots, channel): (&Vec<Knot>, &DacChannel)| -> Vec<[i64; 9]> {
            let row = |&Knot { start, cycles, words: [a0, a1, a2, a3], .. }: &Knot| {
                let [channel, card, output, start, cycles] =
                    [channel.channel, channel.card, channel.output, start, cycles].map(|count| count as i64);
                [channel, card, output, start, cycles, a0, a1, a2, a3]
            };
            knots.iter().map(row).collect()
        };
        let rows: Vec<[i64; 9]> = codes.knots.iter().zip(&self.dac.channels).flat_map(of_a_channel).collect();
        let names = ["channel", "card", "output", "start_cycle", "cycles", "a0", "a1", "a2", "a3"];
        let column = |(index, name): (usize, &'static str)| (name, numbers(rows.iter().map(|row| row[index])));
        columns_to_csv(&Vec::from_iter(names.into_iter().enumerate().map(column)))
    }

    fn channels_as_csv(&self) -> String {
        let column = |of: fn(&DacChannel) -> Cell| self.dac.channels.iter().map(of).collect();
        columns_to_csv(&[
            ("channel", column(|channel| Cell::Number(channel.channel as f64))),
            ("electrodes", column(|channel| Cell::Text(channel.electrodes.as_str().into()))),
            ("card", column(|channel| Cell::Number(channel.card as f64))),
            ("output", column(|channel| Cell::Number(channel.output as f64))),
            ("gain", column(|channel| Cell::Number(channel.gain))),
            ("offset_v", column(|channel| Cell::Number(channel.offset_v))),
        ])
    }

    /// Writes its files to `folder`, all together. Gives a warning if someone else's were moved aside.
    pub fn write(&self, folder: &Path) -> Result<Vec<String>, InputError> {
        let outbox = Outbox::new(folder)?;
        let draft = |name: &str| outbox.draft().join(name);
        let ways = [("waveform.csv", "", Some(&self.there)), ("return.csv", "return_", self.home.as_ref())];
        for (volts, prefix, codes) in ways {
            let Some(codes) = codes else { continue };
            write_waveform(&draft(volts), &codes.waveform)?;
            write_atomically(&draft(&format!("{prefix}codes.csv")), Self::codes_as_csv(codes))?;
            if !codes.knots.is_empty() {
                write_atomically(&draft(&format!("{prefix}splines.csv")), self.splines_as_csv(codes))?;
            }
        }
        write_atomically(&draft("channels.csv"), self.channels_as_csv())?;
        write_json(&draft("result.json"), self)?;
        // An earlier design's report is not about these codes.
        outbox.deliver(&[&RunFolder::VOLTAGE_FILES[..], &["report.html"]].concat())
    }

    /// What was exported, in a sentence.
    pub fn in_words(&self) -> String {
        let of = |codes: &Codes| {
            let knots = codes.knots.iter().map(Vec::len);
            let of_splines = knots
                .clone()
                .max()
                .map(|most| format!(", as {} knots with up to {most} on a channel", knots.sum::<usize>()));
            format!("{} samples{}", codes.waveform.samples(), of_splines.unwrap_or_default())
        };
        let home = self.home.as_ref().map_or(String::new(), |home| format!(" The way home has {}.", of(home)));
        format!(
            "The waveform has {}, on {} channels at {} µs.{home}",
            of(&self.there),
            self.dac.channels.len(),
            self.dac.sample_period_us
        )
    }
}
