//! Faults in scenario files are refused at their line.

use iontwin_scenarios::{BUILT_IN, Scenario};

/// Adds `extra` to a valid scenario, from line 4 on.
#[track_caller]
fn check(extra: &str, line: usize, cause: &str) {
    let error =
        Scenario::parse("my.toml", &format!("kind = \"ilc\"\n[[design.wells]]\nspeed_m_s = 2.8\n{extra}")).unwrap_err();
    assert!(
        error.file == "my.toml" && error.place.starts_with(&format!("line {line}")) && error.cause.contains(cause),
        "{error}"
    );
}

#[test]
fn unknown_keys_and_unphysical_values_have_their_line() {
    check("[nominal.beam]\nwaist = 3", 5, "there is no key `waist`");
    check("[truth.beam]\n\nwaist_um = -3", 6, "-3 is out of range");
    check("[truth.beam]\nwaist_um = nan", 5, "NaN");
    check("[scan]\nshots = 0", 5, "out of range");
    check("[scan]\nshots = \"many\"", 5, "found the text");
    check("[truth.detector]\nreadout_error = [0.1,\n1.5]", 6, "1.5");
    check("[nominal.ion]\nspecies = \"41Ca+\"", 5, "41Ca+");
    check("ramp_us = 500", 4, "ramps are longer");
    check("[nominal.trap]\nchannels = [[1], [99]]", 5, "`99` does not exist");
    check("[nominal.filter]\nc1_nf = 3", 5, "components");
    check("[[gates]]\nmetric = \"speed\"\nmax = 1", 5, "no metric `speed`");
    check("[[gates]]\nmetric = \"shots\"", 4, "no bound");
    check("[[campaign.vary]]\nkey = \"scan.method\"", 5, "not a key that holds a number");
    check("[scan]\nestimator = \"rm -r\"", 5, "there is no key `estimator`");
}

#[test]
fn every_built_in_scenario_has_gates() {
    for (name, text) in BUILT_IN {
        assert!(!Scenario::load(name).unwrap().description().is_empty() && text.contains("[[gates]]"), "{name}");
    }
}
