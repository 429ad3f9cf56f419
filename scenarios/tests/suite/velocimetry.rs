//! Probe pulses, velocities and the wavefront.

use crate::{run, scenario};
use iontwin_estimators::{
    DopplerModel, HamiltonianOptions, PulseOptions, Verdict, fit_hamiltonian, fit_pulse, fit_wavefront,
};
use iontwin_hardware_models::Beam;
use iontwin_scenarios::{Details, RunVerdict};

#[test]
fn pulses_give_the_velocity_and_the_step_gives_the_delay() {
    let result = run("pulse-probe", &[]);
    assert!(result.passed() && result.metrics["velocity_pull_rms"] < 2.0 && result.metrics["rabi_error_mhz"] < 0.01);
    let Details::Scan(study) =
        run("pulse-probe", &["truth.errors.sized_to_m_s=1e-4", "truth.errors.components=0"]).details
    else {
        panic!("not a scan")
    };
    let found = study.centre_crossing.unwrap();
    // The Butterworth's 2/ω, the in-vacuum RC's 1/ω, and half a sample.
    assert!(
        (found.crossing_us - found.planned_crossing_us - (1.273 + 0.196 + 0.1)).abs() < 3.0 * found.crossing_err_us
    );
}

#[test]
fn a_pulse_that_is_too_long_is_warned_of_and_darkness_is_undetermined() {
    let pulses = |overrides: &[&str]| {
        let shared = ["scan.method=pulse", "scan.times=25", "scan.detunings=41", "scan.time_range_us=[20, 80]"];
        fit_pulse(
            &scenario("hamiltonian-scan", &[&shared, overrides].concat()).simulate().unwrap()[0],
            &PulseOptions::default(),
        )
        .assessment
    };
    assert!(pulses(&["passage.wobble_m_s=0.02", "scan.pulse_us=1"]).warnings.is_empty());
    let long = pulses(&["passage.wobble_m_s=0.8", "scan.pulse_us=4", "nominal.beam.peak_rabi_mhz=0.1"]);
    assert!(long.warnings.iter().any(|warning| warning.contains("resonance changes")), "{long:?}");
    assert_eq!(pulses(&["truth.beam.peak_rabi_mhz=0"]).verdict, Verdict::Undetermined);
}

#[test]
fn two_beam_positions_give_the_distance_and_name_its_twin() {
    let fits: Vec<_> = scenario("two-beam-positions", &[])
        .simulate()
        .unwrap()
        .iter()
        .map(|scan| fit_hamiltonian(scan, &HamiltonianOptions::default()))
        .collect();
    let scans: Vec<_> = fits.iter().map(|fit| (&fit.assessment, &fit.curves)).collect();
    let fit = fit_wavefront(&scans, &Beam::eth(), DopplerModel::Gaussian);
    let (best, other) = (fit.best, fit.alternatives[0]);
    assert!(fit.assessment.is_ok() && best.focus_distance_err_mm < 0.2);
    assert!((best.focus_distance_mm + 2.27).abs() < 3.0 * best.focus_distance_err_mm);
    // The curvature at ξ is that at ξ_R²/ξ.
    assert!((best.focus_distance_mm * other.focus_distance_mm / 3.877f64.powi(2) - 1.0).abs() < 0.05);

    assert!(!fit_wavefront(&[scans[0], scans[0]], &Beam::eth(), DopplerModel::Gaussian).assessment.is_ok());
    assert!(!fit_wavefront(&scans, &Beam { waist: 90.0, ..Beam::eth() }, DopplerModel::Gaussian).assessment.is_ok());
}

#[test]
fn the_response_check_sees_a_weak_electrode() {
    let result =
        run("electrode-response", &["truth.errors.sized_to_m_s=1e-4", "truth.trap.gains=[1, 1, 1, 1, 1, 1, 0.8]"]);
    let Details::Response(study) = result.details else { panic!("not a response") };
    let [weak, sound] = [0, 1].map(|index| study.electrodes[index].gain.unwrap());
    assert!(result.verdict == RunVerdict::Ok && weak < 0.9 * sound, "{weak} and {sound}");
}
