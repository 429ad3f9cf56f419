//! Designs in 200 plausible labs. Each ends in a waveform that the twin confirms, or in a refusal that is true.

use iontwin_lab::random_stream;
use iontwin_scenarios::{RunError, RunResult, RunVerdict, Scenario};
use rand::RngExt;
use rayon::prelude::*;

/// The twin looks at other times than the check does, and its ion feels the well's anharmonicity.
const AGREEMENT: f64 = 1.05;
/// Leaves only the limits of the AWG, and keeping the ion.
const ANYTHING_GOES: [(&str, &str); 4] = [
    ("design.position_tolerance_um", "1e4"),
    ("design.frequency_tolerance", "10"),
    ("design.min_depth_ev", "0"),
    ("design.max_quanta", "1e15"),
];

fn lab(seed: u64) -> String {
    let mut stream = random_stream(seed, "plausible lab", 0);
    let (species, mass): (_, f64) =
        [("9Be+", 9.0), ("25Mg+", 25.0), ("40Ca+", 40.0), ("88Sr+", 88.0), ("138Ba+", 138.0), ("171Yb+", 171.0)]
            [stream.random_range(0..6)];
    let shape = ["butterworth", "bessel", "rc"][stream.random_range(0..3)];
    let vacuum_corner = [0.0, 0.81][stream.random_range(0..2)];
    let mut between = |low: f64, high: f64| low * (high / low).powf(stream.random());
    let width = between(50.0, 500.0);
    let corner = between(0.01, 1.0);
    // The frequency that a few volts give goes as 1/(width·√mass).
    let frequency = (between(0.5, 1.8) * 200.0 / width * (40.0 / mass).sqrt()).min(3.0);
    let (speed, distance) = (between(0.05, 30.0), between(0.3, 2.0) * width);
    let duration = distance / speed;
    // Moves of 30 to 1500 samples, as far as periods of 0.01 to 2 µs allow.
    let period = (duration / between(30.0, 1500.0)).clamp(0.01, 2.0);
    let distance = distance.min(1500.0 * period * speed);
    let ramp = between(0.1, 0.9) * distance / speed;
    format!(
        "kind = 'design'
         nominal.ion.species = '{species}'
         nominal.trap = {{ widths_um = {:?}, gap_um = {}, softness_um = {} }}
         nominal.awg = {{ sample_period_us = {period}, range_v = 10, max_slew_v_per_us = {} }}
         nominal.filter = {{ shape = '{shape}', corner_mhz = {corner}, vacuum_corner_mhz = {vacuum_corner} }}
         design.precompensate = {}
         design.wells = [{{ from_um = {}, to_um = {}, speed_m_s = {speed}, ramp_us = {ramp}, frequency_mhz = {frequency} }}]",
        [width; 7],
        0.05 * width,
        between(0.7, 1.2) * width,
        between(2.0, 50.0),
        seed % 2 == 1,
        -0.4 * distance,
        0.6 * distance,
    )
}

/// The twin's worst figure, over what a design's defaults allow.
fn worst_over_allowed(result: &RunResult) -> f64 {
    let metric = |name: &str| result.metrics[name];
    let ratios = [
        metric("position_error_um") / 1.0,
        metric("frequency_error") / 0.05,
        0.05 / metric("min_depth_ev"),
        metric("final_quanta") / 10.0,
    ];
    ratios.into_iter().fold(0.0, f64::max)
}

/// Whether there is a waveform, or what is wrong with the outcome.
fn outcome(seed: u64) -> Result<bool, String> {
    let scenario = Scenario::parse("lab", &lab(seed)).map_err(|error| error.to_string())?;
    let refusal = match scenario.design() {
        Ok(run) if run.result.verdict == RunVerdict::Ok && worst_over_allowed(&run.result) <= AGREEMENT => {
            return Ok(true);
        }
        Ok(run) => return Err(format!("the twin does not confirm it: {}", run.result.reason)),
        Err(RunError::Design(refusal)) => refusal.to_string(),
        Err(other) => return Err(other.to_string()),
    };
    if !(refusal.contains(" µs") && (refusal.contains("`design.") || refusal.contains("`nominal."))) {
        return Err(format!("no time or no key: {refusal}"));
    }
    match scenario.with(&ANYTHING_GOES).unwrap().design() {
        Ok(run) if run.result.verdict == RunVerdict::Ok && worst_over_allowed(&run.result) * AGREEMENT < 1.0 => {
            Err(format!("the twin finds no fault: {refusal}"))
        }
        _ => Ok(false),
    }
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_each_of_200_labs_gets_a_confirmed_waveform_or_a_true_refusal() {
    let outcomes: Vec<Result<bool, String>> =
        (0..200).into_par_iter().map(|seed| outcome(seed).map_err(|fault| format!("{fault}\n{}", lab(seed)))).collect();
    let faults: Vec<String> = outcomes.iter().filter_map(|outcome| outcome.clone().err()).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
    let [plain, precompensated] =
        [0, 1].map(|parity| outcomes.iter().skip(parity).step_by(2).filter(|found| **found == Ok(true)).count());
    println!("waveforms: {plain} of 100 without pre-compensation, and {precompensated} of 100 with");
    // Refusing everything would be true too.
    assert!(plain >= 50 && precompensated >= 50);
}
