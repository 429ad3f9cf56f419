//! A seeded campaign over every ordinary kind of trace.

use crate::kinds::{Case, KINDS, Lab};
use iontwin_estimators::series::{mean, rms};
use rayon::prelude::*;

/// A value is confidently wrong if it is `ok` and further than this many error bars from the truth.
const WRONG: f64 = 5.0;

/// What became of one trace.
struct Fate {
    pulls: Vec<f64>,
    is_wrong: bool,
    lacks_a_number: bool,
}

/// The key of a value's error.
fn error_of(key: &str) -> String {
    let with_a_unit =
        ["_mhz", "_us", "_per_s"].into_iter().find_map(|unit| Some(format!("{}_err{unit}", key.strip_suffix(unit)?)));
    with_a_unit.unwrap_or(format!("{key}_err"))
}

fn fate(kind: usize, seed: u64) -> Fate {
    let (name, make) = KINDS[kind];
    let Case { fit, due, optional } = make(&mut Lab::new(name, seed));
    let number = |key: &str| fit.pointer(&format!("/{key}"))?.as_f64();
    let mut fate = Fate { pulls: Vec::new(), is_wrong: false, lacks_a_number: false };
    for (index, &(key, truth)) in due.iter().chain(&optional).enumerate() {
        let found = number(key).zip(number(&error_of(key)));
        let pull = found.map(|(value, err)| (value - truth) / err);
        let (is_wrong, is_missing) = (
            pull.is_some_and(|pull| pull.abs() > WRONG) && fit["verdict"] == "ok",
            pull.is_none() && index < due.len(),
        );
        if is_wrong || is_missing {
            println!(
                "{name} {seed}: {key} is {found:?} for {truth}, {} at χ² {:.2}",
                fit["verdict"],
                number("chi2_reduced").unwrap()
            );
        }
        fate.pulls.extend(pull);
        (fate.is_wrong, fate.lacks_a_number) = (fate.is_wrong || is_wrong, fate.lacks_a_number || is_missing);
    }
    fate
}

/// Of the traces of each kind with these `seeds`: how many are confidently wrong, and the share that get their numbers.
fn campaign(seeds: std::ops::Range<u64>) -> (usize, f64) {
    let mut all = Vec::new();
    for (kind, (name, _)) in KINDS.iter().enumerate() {
        let fates: Vec<Fate> = seeds.clone().into_par_iter().map(|seed| fate(kind, seed)).collect();
        let pulls = || fates.iter().flat_map(|fate| &fate.pulls).copied();
        let [wrong, lacking] = [|fate: &&Fate| fate.is_wrong, |fate: &&Fate| fate.lacks_a_number]
            .map(|is_so| fates.iter().filter(is_so).count());
        let [inner, outer] = [1.0, 1.96].map(|sigmas| 100.0 * mean(pulls().map(|pull| f64::from(pull.abs() < sigmas))));
        println!(
            "| {name} | {wrong} wrong | {lacking} lack a number | {} values, RMS pull {:.2}, coverage {inner:.0}% and {outer:.0}% |",
            pulls().count(),
            rms(pulls())
        );
        all.extend(fates);
    }
    (all.iter().filter(|fate| fate.is_wrong).count(), mean(all.iter().map(|fate| f64::from(!fate.lacks_a_number))))
}

#[test]
fn a_sample_of_every_kind_of_trace_is_right_or_says_that_it_does_not_know() {
    let (wrong, with_numbers) = campaign(0..20);
    assert!(wrong <= 1 && with_numbers > 0.95, "{wrong} are wrong, and {with_numbers} have their numbers");
}

#[test]
#[ignore = "takes some minutes"]
fn ten_thousand_traces_are_too() {
    let (wrong, with_numbers) = campaign(1000..1000 + 10_000u64.div_ceil(KINDS.len() as u64));
    println!("{wrong} are wrong, and {with_numbers} have their numbers");
    assert!(wrong <= 10 && with_numbers > 0.95);
}
