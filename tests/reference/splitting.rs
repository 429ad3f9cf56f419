//! Two ions in βx⁴ + αx² + γx, against pytrans's Coulomb derivatives and SciPy's integrator.

use crate::traps::{close, reference};
use iontwin::{Apparatus, Awg, Beam, Crystal, CrystalTrack, Electronics, Field, Ion, Network, Potential, Trap};
use iontwin::{Waveform, WellPlan};
use iontwin_twin::{Noise, Trial, Wiring};
use serde_json::Value;
use std::f64::consts::{PI, TAU};

/// The reference takes the neutral atom's mass.
const ION: Ion = Ion { mass: 39.962_591, charge: 1.0 };
/// The α of one volt on the second channel, in V/µm².
const ALPHA: f64 = 1e-5;

/// One volt on the first channel gives this β, in V/µm⁴.
#[derive(Debug)]
struct Polynomial(f64);

impl Potential for Polynomial {
    fn channels(&self) -> usize {
        2
    }

    fn range(&self) -> (f64, f64) {
        (-400.0, 400.0)
    }

    fn unit_field(&self, channel: usize, z: f64) -> Field {
        let (size, power) = [(self.0, 4), (ALPHA, 2)][channel];
        let n = f64::from(power);
        Field {
            potential: size * z.powi(power),
            gradient: size * n * z.powi(power - 1),
            curvature: size * n * (n - 1.0) * z.powi(power - 2),
        }
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn beta() -> f64 {
    1e-24 * number(&reference("splitting")["beta_v_m4"])
}

/// The distance goes from `first` to `last` as `ramp` does from 0 to 1, behind a filter that is far too fast to matter.
fn split([first, last]: [f64; 2], ramp: fn(f64) -> f64, duration: f64, period: f64) -> CrystalTrack {
    let (beta, samples) = (beta(), (duration / period).round() as usize);
    let openings: Vec<f64> = (0..=samples).map(|sample| sample as f64 / samples as f64).collect();
    let distances: Vec<f64> = openings.iter().map(|&share| first + (last - first) * ramp(share)).collect();
    let alpha = |distance: &f64| (ION.coulomb_strength() / distance.powi(3) - beta * distance * distance / 2.0) / ALPHA;
    let waveform = Waveform::new(period, vec![vec![1.0; samples + 1], distances.iter().map(alpha).collect()]).unwrap();
    let mut plans =
        [-0.5, 0.5].map(|side| WellPlan::new(distances.iter().map(|distance| side * distance).collect(), TAU));
    plans[0].opening = Some(openings);
    let network = Network::rc(1.0 / period, 50.0);
    let filter = Electronics { current_limit: 1e3, output_resistance: 0.0, filters: 1, network, vacuum_corner: None };
    let awg = Awg { sample_period: period, range: 2.0, bits: 32 };
    let apparatus = Apparatus::new(ION, Trap::new(Polynomial(beta)), awg, filter, Beam::eth());
    let trial = Trial {
        waveform: &waveform,
        plans: &plans,
        delay: apparatus.delay(),
        margin: 0.0,
        noise: Noise::default(),
        finds_windows: true,
    };
    trial.fly(&apparatus, &Wiring::default()).unwrap()
}

#[test]
#[ignore = "needs the reference data"]
fn a_pairs_distance_and_modes_match() {
    let trap = Trap::new(Polynomial(beta()));
    for row in reference("splitting")["static"]["rows"].as_array().unwrap() {
        let crystal =
            Crystal { trap: &trap, ions: &[ION; 2], volts: &[1.0, 1e-12 * number(&row["alpha_v_m2"]) / ALPHA] };
        let rest = crystal.settle(vec![trap.null(-7.0), trap.null(7.0)]).unwrap();
        let modes = crystal.modes(&rest);
        close(rest[1].z - rest[0].z, 1.0, &row["distance_um"], 1e-6);
        close(modes[0].frequency, 1e6 / TAU, &row["com_hz"], 1e-6);
        close(modes[1].frequency, 1e6 / TAU, &row["stretch_hz"], 1e-6);
    }
}

#[test]
#[ignore = "needs the reference data"]
fn a_slow_splits_window_is_the_critical_tilt() {
    let window =
        split([15.0, 70.0], |share| (PI * share / 2.0).sin().powi(2), 3000.0, 0.2).partings[0].window_v_per_m.unwrap();
    println!("the window is {window:?} V/m");
    let critical = &reference("splitting")["critical_tilt"]["gamma_c_v_m"];
    close(window[0], -1.0, critical, 0.01);
    close(window[1], 1.0, critical, 0.01);
}

#[test]
#[ignore = "needs the reference data"]
fn the_ramps_leave_their_quanta() {
    let ramps = &reference("splitting")["ramps"];
    for row in ramps["rows"].as_array().unwrap() {
        let ramp: fn(f64) -> f64 = match row["ramp"].as_str().unwrap().starts_with("sin") {
            true => |s| (PI * s / 2.0).sin().powi(2),
            false => |s| s.powi(3) * (10.0 - 15.0 * s + 6.0 * s * s),
        };
        let flown = split(["d0_um", "d1_um"].map(|key| number(&ramps[key])), ramp, number(&row["duration_us"]), 0.004);
        let per_ion = flown.total(|mode| mode.quanta) / 2.0;
        println!("{row}: {per_ion}");
        close(per_ion, 1.0, &row["quanta_per_ion"], 0.05);
    }
}
