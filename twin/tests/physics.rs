//! The twin against closed forms and a circuit simulator.

use iontwin_hardware_models::{
    Apparatus, Awg, AxialElectrodes, Detector, Electrode, Electronics, PhotonCounter, SmoothCurve, Trap,
};
use iontwin_lab::{Backend, BackendError, Row, Setting, Waveform};
use iontwin_twin::{Drift, DriftStep, Drive, Dynamics, Motion, Qubit, Scene, Source, Transport, Truth, Twin};
use iontwin_twin::{Voltages, step_response};
use std::f64::consts::{PI, TAU};
use std::sync::Arc;

/// From ngspice 39 with reltol = 1e-6 and 1 ns steps: a current-clamped source driving two ladders, from −9 to +9 V.
#[test]
fn the_nonlinear_step_matches_ngspice() {
    let times = [1.0, 2.0, 4.0, 6.0, 10.0, 20.0, 30.0];
    let old = [-8.513943, -7.156752, -6.145708, -4.691503, -1.351318, 5.406303, 8.004817];
    let new = [-5.997461, 2.386367, 6.026075, 9.388128, 9.006192, 9.000008, 9.0];
    for (circuit, expected, measured_slew) in
        [(Electronics::old_board(), old, 0.7), (Electronics::new_board(), new, 4.0)]
    {
        let step = step_response(&circuit, 9.0, 60.0).unwrap();
        for (time, volts) in times.into_iter().zip(expected) {
            assert!((step.volts[(time / step.spacing).round() as usize] - volts).abs() < 1e-3, "at {time} µs");
        }
        assert!((step.slew.unwrap() / measured_slew - 1.0).abs() < 0.05);
    }
}

/// One channel makes a parabola, and the other moves it rigidly by 1 µm per volt.
fn rigid_well(frequency: f64) -> Apparatus {
    let eth = Apparatus::eth();
    let (curvature, positions) =
        (eth.ion.curvature(frequency), (-50..=50).map(|i| 4.0 * f64::from(i)).collect::<Vec<_>>());
    let channel = |shape: &dyn Fn(f64) -> f64| {
        let values: Vec<f64> = positions.iter().map(|&z| shape(z)).collect();
        vec![Electrode::Table(Arc::new(SmoothCurve::fit(&positions, &values).unwrap()))]
    };
    let trap = Trap::new(AxialElectrodes(vec![channel(&|z| 0.5 * curvature * z * z), channel(&|z| -curvature * z)]));
    Apparatus::new(eth.ion, trap, Awg { bits: 32, ..Awg::ETH }, Electronics::new_board(), eth.beam)
}

fn butterworth_and_rc(mhz: f64) -> f64 {
    ((1.0 + (mhz / 0.25).powi(6)) * (1.0 + (mhz / 0.81).powi(2))).sqrt().recip()
}

#[test]
fn a_small_sine_follows_the_butterworth_formula() {
    for mhz in [0.05, 0.25, 0.5] {
        let sine: Vec<f64> = (0..500).map(|k| 0.1 * (TAU * mhz * 0.2 * f64::from(k)).sin()).collect();
        let voltages =
            Voltages::play(&rigid_well(1.0), &Waveform::new(0.2, vec![sine.clone(), sine]).unwrap()).unwrap();
        let part = |wave: fn(f64) -> f64| {
            (400..1000).map(|node| voltages.volts[node][0] * wave(TAU * mhz * 0.1 * node as f64)).sum::<f64>() / 300.0
        };
        let hold = (PI * mhz * 0.2).sin() / (PI * mhz * 0.2);
        assert!(
            (part(f64::sin).hypot(part(f64::cos)) / (0.1 * hold * butterworth_and_rc(mhz)) - 1.0).abs() < 1e-4,
            "{mhz} MHz"
        );
    }
}

#[test]
fn newton_in_a_rigid_well_matches_the_closed_form() {
    let (mhz, steps, distance) = (0.3, 22, 2.0);
    let apparatus = rigid_well(TAU * mhz);
    let ramp: Vec<f64> = (0..=steps).map(|k| distance * f64::from(k) / f64::from(steps)).collect();
    let voltages = Voltages::play(&apparatus, &Waveform::new(0.2, vec![vec![1.0; ramp.len()], ramp]).unwrap()).unwrap();
    let quanta = Motion::follow(&apparatus, &voltages, 0.0, Dynamics::Newton).unwrap().final_quanta.unwrap();
    // Each small step leaves an oscillation of its own size times the filter's gain, and these add with their phases.
    let phase = PI * mhz * 0.2;
    let amplitude =
        distance * butterworth_and_rc(mhz) * (f64::from(steps) * phase).sin() / (f64::from(steps) * phase.sin());
    let expected = 39.962 * 1.660_539e-27 * TAU * mhz * 1e6 * (amplitude * 1e-6).powi(2) / (2.0 * 1.054_572e-34);
    assert!((quanta / expected - 1.0).abs() < 2e-3, "{quanta} against {expected}");
}

#[test]
fn the_ripple_behind_an_rc_filter_is_no_part_of_the_true_velocity() {
    let mut apparatus = rigid_well(TAU * 0.7);
    let network = iontwin_hardware_models::Network::rc(TAU * 0.05, 190.0);
    apparatus.electronics.fill(Electronics { network, vacuum_corner: None, ..Electronics::new_board() });
    let ramp: Vec<f64> = (0..400).map(|k| 0.02 * f64::from(k)).collect();
    let voltages = Voltages::play(&apparatus, &Waveform::new(0.2, vec![vec![1.0; 400], ramp]).unwrap()).unwrap();
    let motion = Motion::follow(&apparatus, &voltages, 0.0, Dynamics::Adiabatic).unwrap();
    assert!(motion.velocity[600] > 0.103 && (600..700).all(|node| (motion.true_velocity()[node] - 0.1).abs() < 1e-6));
}

#[test]
fn a_well_that_is_switched_off_loses_the_ion_there_and_then() {
    let fading = (0..100).map(|k| 1.0 - f64::from(k) / 50.0).collect();
    let voltages =
        Voltages::play(&rigid_well(TAU), &Waveform::new(0.2, vec![fading, vec![0.0; 100]]).unwrap()).unwrap();
    let Err(BackendError::IonLost { time_us, position_um }) =
        Motion::follow(&rigid_well(TAU), &voltages, 3.0, Dynamics::Adiabatic)
    else {
        panic!("the ion was kept")
    };
    assert!((time_us - 10.0 - rigid_well(TAU).delay()).abs() < 0.11 && position_um.abs() < 0.1);
}

fn constant_drive() -> Drive {
    Drive::from_samples(1.0, &[1.3; 4], &[0.4; 4])
}

#[test]
fn the_qubit_follows_rabis_formula_and_static_noise_its_gaussian() {
    let settings: Vec<_> =
        (0..40).map(|i| Setting::new(2.0 + f64::from(i / 4), f64::from(i % 4), 1).starting_at(2.0)).collect();
    for (setting, population) in
        settings.iter().zip(Qubit::default().populations(&constant_drive(), &settings).unwrap())
    {
        let rate = 1.3f64.hypot(setting.detuning - 0.4);
        assert!((population - 1.0 + (1.3 / rate * (rate * (setting.time - 2.0) / 2.0).sin()).powi(2)).abs() < 1e-6);
    }
    let ramsey: Vec<_> =
        (0..30).map(|i| Setting::new(f64::from(i), 0.7, 1).between([1.0, 0.0, 0.0], [0.0, 1.0, 0.0])).collect();
    let qubit = Qubit { detuning_noise: 0.2, prep_error: 0.1, ..Qubit::default() };
    for (setting, population) in ramsey.iter().zip(qubit.populations(&Drive::dark(), &ramsey).unwrap()) {
        assert!(
            (population - 0.5 - 0.4 * (0.7 * setting.time).sin() * (-0.5 * (0.2 * setting.time).powi(2)).exp()).abs()
                < 1e-6
        );
    }
}

fn truth(source: Source, detector: Detector) -> Truth {
    Truth { keep_photon_counts: true, ..Truth::new(source, detector, 5) }
}

#[test]
fn counts_are_binomial_and_the_same_at_any_thread_count_and_batch_size() {
    let settings = vec![Setting::new(PI / 2.6, 0.4, 100); 4000];
    let counts = |threads: usize, batch: usize| {
        let mut twin =
            Twin::new(truth(Source::Fixed(Box::new(Scene::given(constant_drive()))), Detector::Errors([0.1, 0.02])));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            settings.chunks(batch).flat_map(|batch| twin.measure(batch).unwrap().rows().to_vec()).collect::<Vec<_>>()
        })
    };
    let rows = counts(1, 4000);
    assert_eq!(rows, counts(2, 7));
    let (p, n) = (0.46, 4000.0);
    let pulls = || rows.iter().map(|row| (row.value() - p) / (p * (1.0 - p) / 100.0f64).sqrt());
    assert!((pulls().sum::<f64>() / n).abs() < 5.0 / f64::sqrt(n));
    assert!((pulls().map(|pull| pull * pull).sum::<f64>() / n - 1.0).abs() < 5.0 * f64::sqrt(2.0 / n));
}

#[test]
fn kept_photons_are_poisson_and_agree_with_the_counts() {
    let counter = PhotonCounter { bright_mean: 12.0, dark_mean: 1.0, decay: 0.0, threshold: 6 };
    let mut twin = Twin::new(truth(Source::Fixed(Box::new(Scene::given(Drive::dark()))), Detector::Photons(counter)));
    let measured = twin.measure(&[Setting::new(1.0, 0.0, 100_000)]).unwrap();
    let histogram = &measured.photon_counts()[0];
    assert_eq!(f64::from(histogram[6..].iter().sum::<u32>()) / 1e5, Row::value(&measured.rows()[0]));
    let mean = histogram.iter().zip(0..).map(|(&shots, photons)| f64::from(shots * photons)).sum::<f64>() / 1e5;
    assert!((mean - 12.0).abs() < 5.0 * (12.0f64 / 1e5).sqrt());
}

#[test]
fn drift_is_a_random_walk_with_a_step_overnight() {
    let step = |laser_frequency| DriftStep { laser_frequency, ..DriftStep::default() };
    let drift = Drift { per_iteration: step(1.0), per_day: step(3.0), first_day: 1, iterations_per_day: 3 };
    let source = Source::Transport(Box::new(Transport { drift, ..Transport::new(rigid_well(TAU), 0.0) }));
    let still = Waveform::new(0.2, vec![vec![1.0; 4], vec![0.0; 4]]).unwrap();
    let offset = |seed| {
        Truth { seed, ..truth(source.clone(), Detector::Errors([0.0; 2])) }.play(&still, 4).unwrap().drive.at(0.3)[1]
    };
    let variance = (0..400).map(|seed| offset(seed).powi(2)).sum::<f64>() / 400.0;
    // Four iterations and two nights.
    assert!((variance / (4.0 + 2.0 * 9.0) - 1.0).abs() < 5.0 * (2.0f64 / 400.0).sqrt());
}
