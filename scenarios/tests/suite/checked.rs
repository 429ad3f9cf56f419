//! The one check before a backend, and pre-compensation away from the defaults.

use crate::scenario;
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Setting, Waveform};
use iontwin_scenarios::{RunVerdict, Runner, Scenario};

/// A lab that must be asked for nothing but its limits.
struct Untouched(Limits);

impl Backend for Untouched {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        Ok(self.0.clone())
    }

    fn load(&mut self, _: &Waveform) -> Result<(), BackendError> {
        panic!("a waveform was loaded")
    }

    fn measure(&mut self, _: &[Setting]) -> Result<Measurements, BackendError> {
        panic!("something was measured")
    }
}

pub fn run_on(scenario: &Scenario, limits: Limits) -> Result<iontwin_scenarios::Run, String> {
    let (mut lab, mut runner) = (Untouched(limits), Runner::default());
    runner.lab = Some(&mut lab);
    runner.run(scenario).map_err(|error| error.to_string())
}

/// The scenario is refused, in the same words on its twin and on another lab, and before anything is loaded.
#[track_caller]
fn is_refused(scenario: &Scenario, words: &[&str]) {
    let on_the_twin = scenario.run().map(drop).unwrap_err().to_string();
    let elsewhere = run_on(scenario, scenario.twin().unwrap().limits().unwrap()).map(drop).unwrap_err();
    assert_eq!(on_the_twin, elsewhere);
    assert!(words.iter().all(|word| on_the_twin.contains(word)), "{on_the_twin}");
}

#[test]
fn a_saturated_op_amp_that_leaves_the_well_behind_is_refused() {
    is_refused(
        &scenario("transport-ilc", &["nominal.filter.current_limit_ma=0.5"]),
        &[" µs", "saturates", "current_limit_ma"],
    );
}

#[test]
fn filters_that_distort_beyond_the_tolerance_are_refused_unless_learning_follows() {
    let slow_filter = "nominal.filter.corner_mhz=0.02";
    let measured = scenario("transport-ilc", &[slow_filter, "kind=scan", "gates=[]", "campaign={}"]);
    is_refused(&measured, &["µm from its plan", "design.precompensate"]);
    assert_eq!(scenario("ideal-transport-ilc", &[slow_filter, "scan.shots=1"]).simulate().unwrap().len(), 1);
}

#[test]
fn a_given_waveform_must_do_what_the_plan_says() {
    let learning = scenario("transport-ilc", &[]);
    let designed = learning.design().unwrap().waveform.unwrap();
    let changed = |change: &dyn Fn(&[f64]) -> Vec<f64>| {
        let channels = designed.channels().iter().map(|volts| change(volts)).collect();
        learning.clone().with_waveform(Waveform::new(designed.sample_period(), channels).unwrap()).unwrap()
    };
    is_refused(&changed(&|volts| vec![volts[0]; volts.len()]), &["µm from its plan", "design.wells"]);
    is_refused(
        &changed(&|volts| volts.iter().map(|volts| 0.5 * volts).collect()),
        &["frequency of well 1", "design.frequency_tolerance"],
    );
    is_refused(&changed(&|volts| volts.iter().map(|volts| 1e-3 * volts).collect()), &[" µs", "design."]);
    is_refused(&changed(&|volts| volts.iter().rev().copied().collect()), &[" µs", "design.wells"]);
    is_refused(&changed(&|volts| volts[..300].to_vec()), &["has 300 samples", "design.samples"]);
    let stops_short = changed(&|volts| (0..volts.len()).map(|k| volts[k.min(volts.len() - 30)]).collect());
    is_refused(&stops_short, &["from its planned place", "design.position_tolerance_um"]);

    // Waiting first is only a delay.
    let late =
        changed(&|volts| [&[volts[0]; 100], volts].concat()).with(&[("truth", "{}"), ("campaign", "{}")]).unwrap();
    assert!(late.design().unwrap().result.metrics["position_error_um"] < 0.1);
}

#[test]
fn a_sample_rate_on_the_trap_frequency_is_named_and_the_limit_can_be_raised() {
    let text = "kind = 'design'
                nominal.awg.sample_period_us = 0.8
                nominal.filter = { shape = 'rc', corner_mhz = 0.1, vacuum_corner_mhz = 0 }
                design.samples = 120
                design.wells = [{ trajectory = 'sine-squared', from_um = 0, to_um = 40, frequency_mhz = 1.25 }]";
    let resonant = Scenario::parse("resonant", text).unwrap();
    is_refused(&resonant, &["1 times the sample rate", "nominal.awg.sample_period_us", "design.max_quanta"]);

    // The check's harmonic steps and the twin's integrator put the limit in the same place, or the check's lower.
    let with_limit = |quanta: f64| resonant.with(&[("design.max_quanta", quanta.to_string())]).unwrap().design();
    let quanta = with_limit(1e9).unwrap().result.metrics["final_quanta"];
    assert!(quanta > 1e3 && with_limit(1.1 * quanta).is_ok() && with_limit(0.99 * quanta).is_err());
}

#[test]
fn precompensation_works_for_slow_filters_fast_samples_and_binding_limits() {
    let ytterbium = [
        "nominal.ion.species=171Yb+",
        "nominal.trap={widths_um = [80, 80, 80, 80, 80, 80, 80, 80, 80], gap_um = 5, softness_um = 75}",
        "nominal.awg.sample_period_us=0.4",
        "nominal.filter.corner_mhz=0.025",
        "design.wells=[{from_um = -90, to_um = 90, speed_m_s = 0.8, frequency_mhz = 0.8}]",
    ];
    let fast = [
        "nominal.awg={sample_period_us = 0.02, max_slew_v_per_us = 20}",
        "nominal.filter.corner_mhz=0.9",
        "design.wells=[{from_um = -140, to_um = 140, speed_m_s = 20, ramp_us = 5, frequency_mhz = 1.4}]",
    ];
    let limited = ["nominal.awg.limits=[{channel = 8, min_v = -2.0, max_v = 3.0}]", "design.wells=[{speed_m_s = 10}]"];
    for lab in [&ytterbium[..], &fast, &limited] {
        let result = scenario("long-transport", &[&["design={precompensate = true}", "gates=[]"], lab].concat())
            .design()
            .unwrap()
            .result;
        assert!(result.verdict == RunVerdict::Ok && result.warnings.is_empty(), "{:?}", result.warnings);
        assert!(
            result.metrics["position_error_um"] < 0.2 && result.metrics["current_over_limit"] < 1.0,
            "{:?}",
            result.metrics
        );
    }
}

#[test]
fn each_channels_own_filter_is_inverted() {
    let mut corners = [0.12; 15];
    (corners[6], corners[8]) = (0.1, 0.14);
    let error_if_believing = |nominal: &str| {
        let (believed, real) =
            (format!("nominal.filter.corner_mhz={nominal}"), format!("truth.filter.corner_mhz={corners:?}"));
        let lab = ["nominal.filter.shape=bessel", "design.samples=151", &believed, &real];
        scenario("fast-transport", &lab).design().unwrap().result.metrics["position_error_um"]
    };
    assert!(error_if_believing(&format!("{corners:?}")) < 0.05 && error_if_believing("0.12") > 1.0);
    let too_few = Scenario::load_with("fast-transport", &[("nominal.filter.corner_mhz", "[0.1, 0.2]")]).unwrap_err();
    assert!(too_few.to_string().contains("2 values for 15 channels"));
}

#[test]
fn a_design_keeps_to_the_backends_limits_and_a_filter_comparison_takes_no_backend() {
    let transport = scenario("long-transport", &["design.samples=300"]);
    let mut limits = transport.twin().unwrap().limits().unwrap();
    limits.channels[7].max_v = 3.0;
    let highest = |run: iontwin_scenarios::Run| run.waveform.unwrap().channels()[7].iter().copied().fold(0.0, f64::max);
    assert!(highest(transport.run().unwrap()) > 3.0 && highest(run_on(&transport, limits.clone()).unwrap()) <= 3.0);
    assert!(run_on(&scenario("filter-upgrade", &[]), limits).unwrap_err().contains("--backend"));
}
