//! What a real lab gets wrong on its first day: the zero of detuning, the beam's angle, a sign, a factor of two.

use crate::ilc::study;
use crate::{run, scenario};
use iontwin_control::IlcStatus;
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Setting, Waveform};
use iontwin_scenarios::{Run, RunVerdict, Runner, Scenario};
use std::f64::consts::TAU;

const OFFSETS: [&str; 2] = ["truth.faults.zero_mhz=0.05", "truth.faults.light_shift_mhz=0.02"];

#[test]
fn the_zero_and_the_light_shift_are_measured_by_a_waveform_with_the_same_ends() {
    let run = scenario("transport-ilc", &OFFSETS).run().unwrap();
    let zero = study(&run.result).outcome.zero.clone().unwrap();
    assert!(run.result.passed() && run.result.metrics["true_velocity_rms_m_s"] < 0.004, "{}", run.result.reason);
    assert!((zero.zero_mhz - 0.05).abs() < 4.0 * zero.zero_err_mhz && zero.zero_err_mhz < 1e-3 && zero.shots < 15_000);
    // The modulator passes 5% less of Ω at the Doppler shift, and so 10% less light.
    assert!((zero.light_shift_mhz - 0.018).abs() < 4.0 * zero.light_shift_err_mhz, "{zero:?}");
    let ends = |waveform: &Waveform| [0, waveform.samples()].map(|sample| waveform.row(sample));
    let kept = run.waveform.as_ref().unwrap();
    assert!(run.recording.waveforms().all(|waveform| ends(waveform) == ends(kept)));
    assert_eq!(run.recording.waveforms().last(), Some(kept));
}

#[test]
fn unmeasured_offsets_are_taken_for_velocity_unless_they_are_known() {
    let blind = run("transport-ilc", &[&OFFSETS[..], &["ilc.measure_zero=false", "ilc.goal_m_s=0.01"]].concat());
    assert!(
        blind.metrics["true_velocity_rms_m_s"] > 0.05
            && blind.contradiction.is_some()
            && blind.reason.contains("not measured")
    );
    let known = ["nominal.faults.zero_mhz=0.05", "nominal.faults.light_shift_mhz=0.02", "ilc.measure_zero=false"];
    assert!(run("transport-ilc", &known).metrics["true_velocity_rms_m_s"] < 0.004);
}

/// The light's detuning, from what was asked and the shots so far.
type Detuning = fn(f64, u64) -> f64;

/// A twin behind a modulator.
struct Modulated {
    twin: Box<dyn Backend + Send>,
    detuning: Detuning,
    shots: u64,
    max_samples: usize,
}

impl Backend for Modulated {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        let mut limits = self.twin.limits()?;
        limits.max_samples = self.max_samples;
        Ok(limits)
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.twin.load(waveform)
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let mut real = settings.to_vec();
        for setting in &mut real {
            setting.detuning = (self.detuning)(setting.detuning, self.shots);
            self.shots += u64::from(setting.shots);
        }
        let outcomes = self.twin.measure(&real)?.rows().iter().map(|row| row.outcome).collect();
        Ok(Measurements::pair(settings, outcomes).unwrap())
    }
}

fn behind(lab: &Scenario, max_samples: usize, detuning: Detuning) -> Run {
    let mut modulated = Modulated { twin: lab.twin().unwrap(), detuning, shots: 0, max_samples };
    let mut runner = Runner::default();
    runner.lab = Some(&mut modulated);
    runner.run(lab).unwrap()
}

fn true_error(lab: &Scenario, run: &Run) -> f64 {
    let again =
        lab.with(&[("ilc.iterations", "0"), ("ilc.measure_zero", "false"), ("scan.budget_shots", "100")]).unwrap();
    again.with_waveform(run.waveform.clone().unwrap()).unwrap().run().unwrap().result.metrics["true_velocity_rms_m_s"]
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_a_wrong_sign_or_a_double_pass_stops_the_run_before_any_correction() {
    let slips: [(Detuning, &str); 3] = [
        (|asked, _| -asked, "Doppler sign"),
        (|asked, _| 2.0 * asked, "double pass"),
        (|asked, _| asked / 2.0, "double pass"),
    ];
    for lab in [scenario("transport-ilc", &[]), scenario("ideal-transport-ilc", &["scan.shots=30"])] {
        for (detuning, named) in slips {
            let run = behind(&lab, 200_000, detuning);
            let outcome = &study(&run.result).outcome;
            assert!(
                outcome.status == IlcStatus::DopplerSlip && run.result.reason.contains(named),
                "{}",
                run.result.reason
            );
            assert!(run.result.verdict != RunVerdict::Ok && run.waveform == lab.design().unwrap().waveform);
        }
    }
}

#[test]
fn a_zero_that_drifts_is_followed() {
    // 4 kHz in each minute, which is 12 mm/s over a usual run.
    let lab = scenario("transport-ilc", &[]);
    let run = behind(&lab, 200_000, |asked, shots| asked + TAU * 0.004 * shots as f64 / 20_000.0);
    let (outcome, error) = (&study(&run.result).outcome, true_error(&lab, &run));
    assert!(outcome.zero.as_ref().unwrap().visits > 1 && error < 0.005, "{error}: {}", run.result.reason);
    assert!(error < 2.0 * outcome.expected_velocity_rms_m_s.unwrap());
}

#[test]
fn an_awg_with_no_room_for_a_rest_is_refused_and_one_with_little_is_ok() {
    let lab = scenario("transport-ilc", &["ilc.goal_m_s=0.01", "design.wells.0.speed_m_s=6"]);
    let mut cramped = lab.twin().unwrap().limits().unwrap();
    cramped.max_samples = 390;
    let refusal = crate::checked::run_on(&lab, cramped).map(drop).unwrap_err();
    assert!(refusal.contains("max_samples") && refusal.contains("--set ilc.measure_zero=false"), "{refusal}");
    assert_eq!(behind(&lab, 1024, |asked, _| asked).result.verdict, RunVerdict::Ok);
}

#[test]
fn a_speed_within_the_beams_uncertainty_is_left_alone_and_its_error_says_so() {
    let result = run("transport-ilc", &["truth.beam.angle_deg=135.4", "nominal.beam.angle_err_deg=2", "gates=[]"]);
    let [first, best] = [0, usize::MAX].map(|after| study(&result).best_after(after).unwrap());
    let (speed, true_mean) = (best.speed.unwrap(), best.true_mean_velocity_m_s.unwrap());
    assert!(
        result.passed() && best.true_flatness_m_s.unwrap() < 0.003 && speed.flatness_err_m_s < 0.002,
        "{}",
        result.reason
    );
    assert!((true_mean - first.true_mean_velocity_m_s.unwrap()).abs() < 0.006 && (true_mean - 2.8).abs() > 0.02);
    let expected = 1.0 - 135f64.to_radians().cos() / 137f64.to_radians().cos();
    assert!((speed.mean_velocity_err_m_s / speed.mean_velocity_m_s / expected - 1.0).abs() < 0.02);
}

#[test]
fn a_raman_pair_shifts_by_the_difference_of_its_wavevectors() {
    let result = run("raman-transport", &[]);
    let best = study(&result).best_after(usize::MAX).unwrap();
    let curves = best.fit.curves();
    let peak = (0..curves.time_us.len()).max_by(|&a, &b| curves.rabi_mhz[a].total_cmp(&curves.rabi_mhz[b])).unwrap();
    let doppler =
        (45f64.to_radians().cos() - 135.3f64.to_radians().cos()) / 0.313 * best.true_mean_velocity_m_s.unwrap();
    assert!(
        result.passed() && (curves.resonance_mhz[peak] - doppler - 0.07).abs() < 0.015,
        "{}",
        curves.resonance_mhz[peak]
    );
    let along_the_axis = Scenario::load_with("transport-ilc", &[("nominal.beam.angle_deg", "0")]).unwrap_err();
    assert!(along_the_axis.mend.contains("[nominal.beam.second]"));
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_a_beam_that_turns_the_qubit_through_a_thousand_radians_is_learned() {
    let strong = [
        "nominal.beam.peak_rabi_mhz=1.5",
        "truth.beam.peak_rabi_mhz=1.5",
        "design.wells.0.speed_m_s=0.6",
        "truth.faults={}",
    ];
    let result = run("transport-ilc", &[&strong[..], &["ilc.goal_m_s=0.01", "gates=[]"]].concat());
    assert!(result.passed() && result.metrics["iterations"] > 0.0, "{}", result.reason);
}
