//! The DAC: its device, its codes and each channel's output.

use super::filters::for_each_channel;
use crate::config::{self, DacDevice};
use crate::validation::Fault;
use iontwin_hardware_models::{Awg, Device, Output};

/// That of a DAC with no name, unless it is given.
const USUAL_RANGE: f64 = 9.0;
/// A PDQ stack's boards have addresses of four bits, of which one is for all.
const MOST_PDQ_BOARDS: usize = 15;
/// An amplifier that is weaker than this is a mistake.
const LEAST_GAIN: f64 = 1e-3;

/// `side` is `nominal` or `truth`, and says where a fault is to be found.
pub(super) fn device(keys: &config::Awg, side: &str) -> Result<Option<Device>, Fault> {
    let refuse = |key: &str, cause: &str, mend: &str| Err(Fault::new(format!("{side}.awg.{key}"), cause, mend));
    let device = match (keys.device, keys.interpolate, keys.clock_mhz) {
        (Some(DacDevice::Fastino), true, None) => Device::InterpolatingFastino,
        (_, true, _) => {
            return refuse(
                "interpolate",
                "only a Fastino has this interpolator",
                "Set `device = \"fastino\"`, or remove it",
            );
        }
        (Some(DacDevice::Pdq), _, None | Some(50)) => Device::Pdq,
        (Some(DacDevice::Pdq), _, Some(100)) => Device::DoubledPdq,
        (_, _, Some(_)) => {
            return refuse(
                "clock_mhz",
                "only a PDQ's clock can be chosen, as 50 or 100 MHz",
                "Correct it, or remove it",
            );
        }
        (Some(DacDevice::Fastino), ..) => Device::Fastino,
        (Some(DacDevice::Zotino), ..) => Device::Zotino,
        (Some(DacDevice::Shuttler), ..) => Device::Shuttler,
        (None, ..) if keys.cards.is_some() => {
            return refuse("cards", "no `device` is named", "Name it, or remove this key");
        }
        (None, ..) => return Ok(None),
    };
    let bits = device.awg(keys.sample_period_us).bits;
    if ![bits, config::Awg::default().bits].contains(&keys.bits) {
        return refuse("bits", &format!("a {} has {bits} bits", device.name()), "Remove this key");
    }
    Ok(Some(device))
}

pub(super) fn awg(keys: &config::Awg, device: Option<Device>) -> Awg {
    let (sample_period, range) = (keys.sample_period_us, keys.range_v.unwrap_or(USUAL_RANGE));
    device.map_or(Awg { sample_period, range, bits: keys.bits }, |device| device.awg(sample_period))
}

pub(super) fn outputs(keys: &config::Awg, side: &str, channels: usize) -> Result<Vec<Output>, Fault> {
    let key = |key: &str| format!("{side}.awg.{key}");
    for_each_channel(keys.gain.listed(), &key("gain"), channels)?;
    for_each_channel(keys.offset_v.listed(), &key("offset_v"), channels)?;
    for_each_channel(Some(keys.outputs.len()).filter(|&count| count > 0), &key("outputs"), channels)?;
    let number = |channel: usize| keys.outputs.get(channel).copied().unwrap_or(channel);
    let device = device(keys, side)?;
    let usual_cards = if keys.device == Some(DacDevice::Pdq) { MOST_PDQ_BOARDS } else { 1 };
    let cards = keys.cards.unwrap_or(usual_cards);
    let output = |channel: usize| {
        let output = Output::new(number(channel), keys.gain.of(channel), keys.offset_v.of(channel));
        if output.gain.abs() < LEAST_GAIN {
            Err(Fault::new(
                key("gain"),
                format!("channel {} has next to no gain", channel + 1),
                "Give the amplifier's, or 1 for none",
            ))
        } else if let Some(other) = (0..channel).find(|&other| number(other) == output.number) {
            let cause = format!("channels {} and {} are both on output {}", other + 1, channel + 1, output.number);
            Err(Fault::new(key("outputs"), cause, "Give each its own"))
        } else if let Some(device) = device.filter(|device| output.number >= cards * device.channels_per_card()) {
            let (name, each) = (device.name(), device.channels_per_card());
            let cause = format!(
                "channel {} of {channels} is on output {}, and {cards} {name} card(s) have the outputs 0 to {}",
                channel + 1,
                output.number,
                cards * each - 1
            );
            let key = key(if keys.outputs.is_empty() { "device" } else { "outputs" });
            Err(Fault::new(
                key,
                cause,
                "Wire electrodes together by `nominal.trap.channels`, or give the number of `cards`",
            ))
        } else {
            Ok(output)
        }
    };
    (0..channels).map(output).collect()
}

/// The lowest and the highest voltage of each channel, after its amplifier.
pub(super) fn ranges(keys: &config::Awg, side: &str, channels: usize) -> Result<Vec<(f64, f64)>, Fault> {
    let reach = awg(keys, device(keys, side)?).range.min(keys.range_v.unwrap_or(f64::INFINITY));
    let range = |output: Output| (output.offset - output.gain.abs() * reach, output.offset + output.gain.abs() * reach);
    Ok(outputs(keys, side, channels)?.into_iter().map(range).collect())
}

/// A lab is sent volts, and turns them into codes by what it believes. So the twin could not show a difference in these keys.
pub(super) fn check_truth(nominal: &config::Awg, real: &config::Awg) -> Result<(), Fault> {
    let differences = [
        ("gain", nominal.gain != real.gain, "Give the error as `truth.trap.gains` or `truth.errors.gain`"),
        ("offset_v", nominal.offset_v != real.offset_v, "Give the error as `truth.faults.offset_v`"),
        ("outputs", nominal.outputs != real.outputs, "Give the true wiring as `truth.trap.channels`"),
    ];
    let different = differences.into_iter().find(|(_, differs, _)| *differs);
    different.map_or(Ok(()), |(key, _, mend)| {
        Err(Fault::new(
            format!("truth.awg.{key}"),
            "this says how volts are turned into codes, so it has no other true value",
            mend,
        ))
    })
}
