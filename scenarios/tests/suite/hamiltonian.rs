//! Hamiltonian estimation on awkward beams, grids and readouts.

use iontwin_estimators::series::{interpolate, linspace, mean, rms};
use iontwin_estimators::{Cost, HamiltonianFit, HamiltonianOptions, Resampling, Verdict, fit_hamiltonian};
use iontwin_hardware_models::{Detector, Jump, Lindbladian};
use iontwin_lab::{Backend, Measurements, Outcome, Row, Setting};
use iontwin_twin::{Drive, Faults, Qubit, Scene, Source, Truth, Twin};
use nalgebra::Vector3;
use std::f64::consts::TAU;

/// A lab and a scan of it, in µs and MHz. Each test changes one thing.
struct Case {
    rabi: fn(f64) -> f64,
    resonance: fn(f64) -> f64,
    qubit: Qubit,
    faults: Faults,
    readout: [f64; 2],
    settings: Vec<Setting>,
}

fn bump(time: f64, centre: f64, width: f64) -> f64 {
    (-((time - centre) / width).powi(2)).exp()
}

fn grid(times: usize, (low, high): (f64, f64), detunings: usize, shots: u32) -> Vec<Setting> {
    let column =
        |mhz: f64| linspace(0.0, 100.0, times).into_iter().map(move |time| Setting::new(time, TAU * mhz, shots));
    linspace(low, high, detunings).into_iter().flat_map(column).collect()
}

fn usual() -> Case {
    Case {
        rabi: |t| 0.2 * bump(t, 50.0, 18.0),
        resonance: |t| 2.7 + 0.1 * (t / 9.0).sin(),
        qubit: Qubit::default(),
        faults: Faults::default(),
        readout: [0.005; 2],
        settings: grid(81, (2.1, 3.3), 49, 100),
    }
}

impl Case {
    fn measure(&self) -> Measurements {
        let samples = |curve: fn(f64) -> f64| {
            linspace(0.0, 100.0, 501).into_iter().map(|time| TAU * curve(time)).collect::<Vec<_>>()
        };
        let source = Source::Fixed(Box::new(Scene::given(Drive::from_samples(
            0.2,
            &samples(self.rabi),
            &samples(self.resonance),
        ))));
        let truth =
            Truth { qubit: self.qubit, faults: self.faults, ..Truth::new(source, Detector::Errors(self.readout), 1) };
        Twin::new(truth).measure(&self.settings).unwrap()
    }

    fn fit(&self) -> HamiltonianFit {
        fit_hamiltonian(&self.measure(), &HamiltonianOptions::default())
    }

    /// The fit must be `ok`, observable in the beam, and right to within its bands wherever it is observable.
    #[track_caller]
    fn check_fit(&self, fit: &HamiltonianFit) {
        let curves = &fit.curves;
        assert_eq!(fit.assessment.verdict, Verdict::Ok, "{}", fit.assessment.reason);
        let peak = curves.time_us.iter().map(|&time| (self.rabi)(time)).fold(0.0, f64::max);
        let bright = || (0..curves.time_us.len()).filter(|&i| (self.rabi)(curves.time_us[i]) > 0.2 * peak);
        assert!(mean(bright().map(|i| f64::from(curves.observable[i]))) > 0.9);
        for (truth, values, errors) in [
            (self.rabi, &curves.rabi_mhz, &curves.rabi_err_mhz),
            (self.resonance, &curves.resonance_mhz, &curves.resonance_err_mhz),
        ] {
            let pull = |i: usize| (values[i] - truth(curves.time_us[i])) / errors[i];
            assert!((0..values.len()).filter(|&i| curves.observable[i]).all(|i| pull(i).abs() < 5.0));
            assert!(rms(bright().map(pull)) < 2.0 && rms(bright().map(|i| errors[i])) < 0.01);
        }
    }

    #[track_caller]
    fn check(&self) -> HamiltonianFit {
        let fit = self.fit();
        self.check_fit(&fit);
        fit
    }

    #[track_caller]
    fn check_refusal(&self, advice: &str) {
        let fit = self.fit();
        assert!(!fit.assessment.is_ok() && fit.assessment.reason.contains(advice), "{:?}", fit.assessment);
        assert!(!fit.curves.observable.contains(&true) && fit.curves.fault().is_none());
    }
}

#[test]
fn beams_of_every_shape_are_recovered() {
    let fit = usual().check();
    assert!(!fit.curves.observable[0] && fit.dephasing.is_none() && fit.y_term.is_none());
    Case { rabi: |t| 0.02 * bump(t, 50.0, 18.0), settings: grid(81, (2.45, 2.95), 61, 200), ..usual() }.check();
    Case { rabi: |t| 0.6 * bump(t, 50.0, 18.0), settings: grid(161, (1.9, 3.5), 61, 100), ..usual() }.check();
    Case { rabi: |t| 0.2 * bump(t, 27.0, 8.0) + 0.15 * bump(t, 70.0, 8.0), ..usual() }.check();
    Case { rabi: |t| 0.2 / (1.0 + ((t - 50.0) / 12.0).powi(2)), ..usual() }.check();
    Case { rabi: |t| 0.2 * bump(t, 5.0, 30.0), ..usual() }.check();
    Case { resonance: |t| -2.0 - 1.2 * bump(t, 52.0, 14.0), settings: grid(101, (-3.7, -1.5), 91, 100), ..usual() }
        .check();
}

#[test]
fn any_shots_and_readout_errors_will_do() {
    Case { settings: grid(81, (2.1, 3.3), 81, 10), ..usual() }.check();
    Case { settings: grid(81, (2.1, 3.3), 49, 10_000), readout: [0.0; 2], ..usual() }.check();
    let fit = Case { readout: [0.25, 0.15], ..usual() }.check();
    let (found, errors) = (fit.readout_error.unwrap(), fit.readout_error_err.unwrap());
    assert!((found[0] - 0.25).abs() < 5.0 * errors[0] && (found[1] - 0.15).abs() < 5.0 * errors[1]);
}

#[test]
fn holes_and_switch_on_times_are_no_obstacle() {
    let holed = usual()
        .settings
        .into_iter()
        .enumerate()
        .filter(|(i, setting)| i * 7 % 11 > 3 && !(48.0..54.0).contains(&setting.time));
    Case { settings: holed.map(|(_, setting)| setting).collect(), ..usual() }.check();
    let started =
        usual().settings.into_iter().enumerate().map(|(i, setting)| setting.starting_at([0.0, 30.0, 45.0][i % 3]));
    Case { settings: started.filter(|setting| setting.start <= setting.time).collect(), ..usual() }.check();
    let switched_on = usual()
        .settings
        .into_iter()
        .map(|setting| Setting::new(100.0, setting.detuning, 100).starting_at(setting.time));
    Case { settings: switched_on.collect(), ..usual() }.check();
}

#[test]
fn order_units_and_offsets_do_not_change_the_answer() {
    let (measured, options) = (usual().measure(), HamiltonianOptions::default());
    let plain = fit_hamiltonian(&measured, &options).curves;
    for (scale, offset) in [(1e-3, 5e3), (1e3, -0.1)] {
        let rescale = |row: &Row| Row {
            setting: Setting::new(row.setting.time * scale, row.setting.detuning / scale + TAU * offset, 100),
            ..*row
        };
        let curves =
            fit_hamiltonian(&Measurements::new(measured.rows().iter().rev().map(rescale).collect()).unwrap(), &options)
                .curves;
        let moved = |i: usize| {
            ((curves.resonance_mhz[i] - offset) * scale - plain.resonance_mhz[i]) / plain.resonance_err_mhz[i]
        };
        assert!((0..plain.time_us.len()).filter(|&i| plain.observable[i]).all(|i| moved(i).abs() < 0.3));
    }
}

#[test]
fn analogue_signals_of_either_sign_are_fitted() {
    let case = Case { settings: grid(81, (2.1, 3.3), 49, 1_000_000), ..usual() };
    for gain in [12.0, -3.0] {
        let mut stream = iontwin_lab::random_stream(1, "signal", 0);
        let mut noise = || rand::RngExt::sample::<f64, _>(&mut stream, rand_distr::StandardNormal);
        let rows = case
            .measure()
            .rows()
            .iter()
            .map(|row| Row {
                outcome: Outcome::Signal {
                    value: 7.0 + gain * (row.value() + 0.04 * noise()),
                    err: 0.04 * f64::abs(gain),
                },
                ..*row
            })
            .collect();
        let fit = fit_hamiltonian(&Measurements::new(rows).unwrap(), &HamiltonianOptions::default());
        case.check_fit(&fit);
        assert!((fit.signal_levels.unwrap()[0] - 7.0 - 0.995 * gain).abs() < 0.05);
    }
}

#[test]
fn dephasing_is_found_where_there_is_some() {
    let generator =
        Lindbladian { jumps: vec![Jump::from_paulis(0.015, Vector3::z())], ..Lindbladian::default() }.bloch();
    let found = Case { qubit: Qubit { generator, ..Qubit::default() }, ..usual() }.check().dephasing.unwrap();
    assert!((found.dephasing_per_us - 0.03).abs() < 5.0 * found.dephasing_err_per_us);
}

#[test]
fn a_y_term_needs_other_bases_and_is_found_with_them() {
    let pairs = [("z", "z"), ("z", "x"), ("z", "y"), ("x", "y")]
        .map(|(prep, basis)| [prep, basis].map(|name| Setting::axis(name).unwrap()));
    let settings = grid(81, (2.3, 3.1), 17, 100)
        .into_iter()
        .flat_map(|setting| pairs.map(|[prep, basis]| setting.between(prep, basis)))
        .collect();
    let generator = Lindbladian { hamiltonian: Vector3::y() * TAU * -0.02, ..Lindbladian::default() }.bloch();
    let y = Case { settings, qubit: Qubit { generator, ..Qubit::default() }, ..usual() }.check().y_term.unwrap();
    assert!(
        y.rabi_y_mhz.iter().zip(&y.rabi_y_err_mhz).all(|(value, err)| (value - 0.02).abs() < 5.0 * err && *err < 0.003)
    );

    let mut options = HamiltonianOptions::default();
    options.y_term = true;
    assert_eq!(fit_hamiltonian(&usual().measure(), &options).assessment.verdict, Verdict::Undetermined);
}

#[test]
fn noise_with_tiny_error_bars_ends_in_a_verdict() {
    let settings = grid(30, (0.0, 1e-4), 3, 1);
    let noise = (0..90).map(|i| Outcome::Signal { value: (f64::from(i * i) * 12.9898).sin().abs(), err: 1e-8 });
    let fit = fit_hamiltonian(&Measurements::pair(&settings, noise.collect()).unwrap(), &Default::default());
    assert!(!fit.assessment.is_ok() && fit.curves.fault().is_none());
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_useless_scans_say_what_to_measure_instead() {
    Case { rabi: |_| 0.0, ..usual() }.check_refusal("flat");
    Case { rabi: |_| 0.0, readout: [0.0; 2], ..usual() }.check_refusal("flat");
    Case { rabi: |_| 0.0, readout: [1.0, 0.0], ..usual() }.check_refusal("flat");
    Case { settings: grid(81, (2.7, 2.7), 1, 100), ..usual() }.check_refusal("Scan the detuning");
    Case { settings: grid(81, (2.95, 4.0), 49, 100), ..usual() }.check_refusal("lower detunings");
    Case { rabi: |t| 0.4 * bump(t, 50.0, 18.0), settings: grid(13, (2.0, 3.4), 61, 100), ..usual() }
        .check_refusal("steps");
}

#[test]
fn a_scan_that_is_taken_ten_times_over_is_fitted_as_one() {
    let repeated = Case { settings: grid(41, (2.1, 3.3), 25, 40).repeat(10), ..usual() };
    repeated.check_fit(&repeated.fit());
}

#[test]
fn a_laser_that_hops_during_the_scan_is_a_poor_fit() {
    let hop = |row: &Row| Row {
        setting: Setting::new(row.setting.time, row.setting.detuning + 0.25 * f64::from(row.setting.time > 55.0), 100),
        ..*row
    };
    let hopped = Measurements::new(usual().measure().rows().iter().map(hop).collect()).unwrap();
    assert_eq!(fit_hamiltonian(&hopped, &HamiltonianOptions::default()).assessment.verdict, Verdict::PoorFit);
}

#[test]
fn the_bootstraps_and_the_papers_cost_agree_with_the_likelihood() {
    let (measured, fisher) = (usual().measure(), usual().fit().curves);
    for resampling in [Resampling::NonParametric, Resampling::Parametric] {
        let mut options = HamiltonianOptions::default();
        (options.bootstrap, options.resampling) = (200, resampling);
        let fit = fit_hamiltonian(&measured, &options);
        let ratios: Vec<f64> =
            (150..350).map(|i| fit.curves.resonance_err_mhz[i] / fisher.resonance_err_mhz[i]).collect();
        assert!(
            fit.error_method.ends_with("bootstrap")
                && ratios.iter().all(|ratio| (0.75..1.25).contains(ratio) && *ratio != 1.0)
        );
    }
    let mut options = HamiltonianOptions::default();
    options.cost = Cost::MeasuredVariance;
    let papers = fit_hamiltonian(&measured, &options).curves;
    assert!(
        rms((150..350)
            .map(|i| interpolate(&papers.time_us, &papers.resonance_mhz, fisher.time_us[i]) - fisher.resonance_mhz[i]))
            < 0.003
    );
}
