//! The ordinary kinds of trace of an ion lab, each with the values that a fit of it should give.

use crate::{Dice, grid, stays};
use iontwin_estimators::series::linspace;
use iontwin_estimators::{DecayOptions, MotionOptions, RabiOptions, fit_decay, fit_motion, fit_rabi};
use iontwin_lab::{Measurements, Setting};
use nalgebra::{Matrix3, Rotation3, Vector3};
use serde_json::{Value, json};
use std::f64::consts::{FRAC_PI_2, PI, TAU};

/// A fit's result, and the truth of some of its keys.
pub struct Case {
    pub fit: Value,
    /// Those that it must give, since the model covers them.
    pub due: Vec<(&'static str, f64)>,
    /// Those that it may leave `null`.
    pub optional: Vec<(&'static str, f64)>,
}

pub type Kind = (&'static str, fn(&mut Lab) -> Case);

pub const KINDS: [Kind; 24] = [
    ("coherent line", |lab| lab.pulse_line(0.3, 1.2, 0.0)),
    ("overdriven line", |lab| lab.pulse_line(1.5, 5.0, 0.0)),
    ("jittering line", |lab| lab.pulse_line(0.5, 1.1, 6.0)),
    ("dephased line", Lab::dephased_line),
    ("saturated line", Lab::saturated_line),
    ("line with neighbours", Lab::line_with_neighbours),
    ("plain flop", |lab| lab.flop(0.0)),
    ("flop with dead time", |lab| lab.flop(1.0)),
    ("detuned flop", Lab::detuned_flop),
    ("warm flop", Lab::warm_flop),
    ("echo", |lab| lab.coherence((0.0, 0.0), (1.0, 3.0), (1.0, 4.0))),
    ("ramsey", |lab| lab.coherence((2.0, 12.0), (1.0, 3.0), (1.0, 2.0))),
    ("short ramsey", |lab| lab.coherence((3.0, 8.0), (0.3, 0.8), (1.0, 2.0))),
    ("part of a fringe", |lab| lab.coherence((0.1, 0.5), (1.0, 2.5), (1.0, 2.0))),
    ("ramsey in the mains", Lab::ramsey_in_the_mains),
    ("ramsey frequency scan", Lab::ramsey_frequency_scan),
    ("short t1", Lab::short_t1),
    ("cold sidebands", |lab| lab.motion((0.01, 2.0), 0.0, &[-1, 1])),
    ("warm, all three", |lab| lab.motion((2.0, 60.0), 0.0, &[-1, 0, 1])),
    ("hot, all three", |lab| lab.motion((60.0, 1000.0), 0.0, &[-1, 0, 1])),
    ("displaced, all three", |lab| lab.motion((0.5, 300.0), 1.0, &[-1, 0, 1])),
    ("second sidebands", |lab| lab.motion((1.0, 100.0), 0.5, &[-2, 0, 2])),
    ("one flop of any ion", Lab::lone_flop),
    ("heating", Lab::heating),
];

/// A lab with its own time scale, shots and detector.
pub struct Lab {
    dice: Dice,
    /// Its π time, or the length of its traces.
    unit: f64,
    shots: u32,
    errors: [f64; 2],
    /// The photons of a bright ion, if it gives those and not counts.
    photons: Option<f64>,
}

/// The associated Laguerre polynomials of this `order` at `x`, below this `degree`.
fn laguerre(degree: usize, order: usize, x: f64) -> impl Iterator<Item = f64> {
    (0..degree).scan((0.0, 1.0), move |(before, now), n| {
        let (value, n, order) = (*now, n as f64, order as f64);
        (*before, *now) = (value, ((2.0 * n + 1.0 + order - x) * value - (n + order) * *before) / (n + 1.0));
        Some(value)
    })
}

/// Each level's chance and its Ω/Ω₀ on a `sideband`. The chances are the closed form, rⁿ·Lₙ(−|α|²/n̄(1 + n̄)), summed term by term.
fn levels(eta: f64, sideband: i32, thermal: f64, coherent: f64) -> Vec<(f64, f64)> {
    let spread = (thermal * (thermal + 1.0) + coherent * (2.0 * thermal + 1.0)).sqrt();
    let count = (thermal + coherent + 11.0 * spread + 10.0) as usize;
    let ln_factorials: Vec<f64> = [0.0]
        .into_iter()
        .chain((1..count + 3).scan(0.0, |sum, n| Some(*sum + (n as f64).ln()).inspect(|next| *sum = *next)))
        .collect();
    let (ratio, shift) = (thermal / (1.0 + thermal), coherent / (1.0 + thermal).powi(2));
    let chance = |n: usize| {
        let term = |k: usize| {
            let of_the_shift = if k == 0 { 0.0 } else { k as f64 * shift.ln() };
            let binomial = ln_factorials[n] - ln_factorials[n - k] - ln_factorials[k];
            (binomial + (n - k) as f64 * ratio.ln() + of_the_shift - ln_factorials[k] - coherent / (1.0 + thermal))
                .exp()
                / (1.0 + thermal)
        };
        (0..=if coherent > 0.0 { n } else { 0 }).map(term).sum::<f64>()
    };
    let steps = sideband.unsigned_abs() as usize;
    let coupling = |(lesser, laguerre): (usize, f64)| {
        let root = (0.5 * (ln_factorials[lesser] - ln_factorials[lesser + steps] - eta * eta)).exp();
        (chance(if sideband < 0 { lesser + steps } else { lesser }), eta.powi(steps as i32) * root * laguerre)
    };
    laguerre(count - steps, steps, eta * eta).enumerate().map(coupling).filter(|(chance, _)| *chance > 1e-8).collect()
}

fn stays_in(levels: &[(f64, f64)], rabi: f64, distance: f64, time: f64, envelope: f64) -> f64 {
    1.0 - levels
        .iter()
        .map(|(chance, coupling)| chance * (1.0 - stays(rabi * coupling, distance, time, envelope)))
        .sum::<f64>()
}

fn usual_coupling(levels: &[(f64, f64)]) -> f64 {
    (levels.iter().map(|(chance, coupling)| chance * coupling * coupling).sum::<f64>()
        / levels.iter().map(|level| level.0).sum::<f64>())
    .sqrt()
}

fn rabi_case(table: Measurements, due: Vec<(&'static str, f64)>, optional: Vec<(&'static str, f64)>) -> Case {
    Case { fit: json!(fit_rabi(&[table], &RabiOptions::default())), due, optional }
}

impl Lab {
    pub fn new(kind: &str, seed: u64) -> Self {
        let mut dice = Dice::new(kind, seed);
        let (unit, shots) = (dice.log_between(0.5, 500.0), dice.pick(&[100, 200, 500]));
        let (errors, photons) = ([dice.between(0.0, 0.03), dice.between(0.0, 0.03)], dice.log_between(5.0, 50.0));
        Self { dice, unit, shots, errors, photons: seed.is_multiple_of(5).then_some(photons) }
    }

    fn measure(&mut self, settings: &[Setting], chance: impl Fn(&Setting) -> f64) -> Measurements {
        let [bright_lost, dark_lost] = self.errors;
        let read = |setting: &Setting| dark_lost + (1.0 - bright_lost - dark_lost) * chance(setting);
        match self.photons {
            Some(photons) => self.dice.signals(settings, 0.5 * photons / f64::from(self.shots).sqrt(), |setting| {
                photons * (0.1 + read(setting))
            }),
            None => self.dice.counts(settings, read),
        }
    }

    fn rows(&mut self) -> usize {
        self.dice.between(41.0, 120.0) as usize
    }

    /// A scan over several of a line's `half_width`s, and where in it the line lies.
    fn scan(&mut self, half_width: f64) -> (Vec<Setting>, f64) {
        let (reach, rows) = (half_width * self.dice.between(2.5, 7.0), self.rows());
        (grid(&[self.unit], &linspace(-reach, reach, rows), self.shots), reach * self.dice.between(-0.3, 0.3))
    }

    /// With an area between these multiples of π, and a resonance that varies by up to this phase over the pulse.
    fn pulse_line(&mut self, least: f64, most: f64, jitter: f64) -> Case {
        let (rabi, jitter) =
            (PI * self.dice.between(least, most) / self.unit, jitter * self.dice.between(0.1, 1.0) / self.unit);
        let (settings, centre) = self.scan(rabi.max(3.0 / self.unit).hypot(jitter));
        let shifts = linspace(-4.0, 4.0, if jitter > 0.0 { 41 } else { 2 });
        let total: f64 = shifts.iter().map(|x| (-x * x / 2.0).exp()).sum();
        let chance = |s: &Setting| {
            shifts
                .iter()
                .map(|x| (-x * x / 2.0).exp() / total * stays(rabi, s.detuning - centre + x * jitter, s.time, 1.0))
                .sum()
        };
        rabi_case(
            self.measure(&settings, chance),
            vec![("resonance_mhz", centre / TAU)],
            vec![("rabi_mhz", rabi / TAU)],
        )
    }

    fn dephased_line(&mut self) -> Case {
        let (rabi, gamma) =
            (PI * self.dice.log_between(1.0, 10.0) / self.unit, self.dice.log_between(2.0, 30.0) / self.unit);
        let (settings, centre) = self.scan(gamma.hypot(rabi * (gamma * self.unit).sqrt()));
        let chance = |s: &Setting| {
            let distance = s.detuning - centre;
            0.5 + 0.5
                * (Matrix3::new(-gamma, -distance, 0.0, distance, -gamma, rabi, 0.0, -rabi, 0.0) * s.time).exp().m33
        };
        rabi_case(
            self.measure(&settings, chance),
            vec![("resonance_mhz", centre / TAU)],
            vec![("rabi_mhz", rabi / TAU)],
        )
    }

    fn saturated_line(&mut self) -> Case {
        let rabi = PI * self.dice.log_between(8.0, 100.0) / self.unit;
        let (settings, centre) = self.scan(rabi);
        let table = self.measure(&settings, |s| stays(rabi, s.detuning - centre, s.time, 0.0));
        rabi_case(
            table,
            vec![("resonance_mhz", centre / TAU), ("lines/0/width_mhz", 2.0 * rabi / TAU)],
            vec![("rabi_mhz", rabi / TAU)],
        )
    }

    fn line_with_neighbours(&mut self) -> Case {
        let (rabi, gap) = (PI * self.dice.between(0.6, 1.0) / self.unit, self.dice.between(7.0, 20.0) / self.unit);
        let mut lines = vec![(rabi, gap * self.dice.between(-0.2, 0.2))];
        for side in [self.dice.pick(&[-1.0, 1.0]), 0.0].into_iter().take(self.dice.pick(&[1, 2])) {
            let side = if side == 0.0 { -f64::signum(lines[1].1) } else { side };
            lines.push((rabi * self.dice.between(0.3, 0.55), lines[0].1 + side * gap));
        }
        let settings = grid(&[self.unit], &linspace(-1.7 * gap, 1.7 * gap, 40 + self.rows()), self.shots);
        let table = self.measure(&settings, |s| {
            lines.iter().map(|&(rabi, centre)| stays(rabi, s.detuning - centre, s.time, 1.0)).product()
        });
        rabi_case(table, vec![("resonance_mhz", lines[0].1 / TAU)], vec![("rabi_mhz", rabi / TAU)])
    }

    fn flop_times(&mut self, cycles: f64) -> Vec<Setting> {
        grid(&linspace(0.0, 2.0 * cycles * self.unit, self.rows().max((7.0 * cycles) as usize)), &[0.0], self.shots)
    }

    /// With a dead time of up to this many π times.
    fn flop(&mut self, dead: f64) -> Case {
        let (rabi, cycles, delay) =
            (PI / self.unit, self.dice.log_between(1.5, 12.0), dead * self.unit * self.dice.between(0.05, 0.95));
        let (settings, gamma) = (self.flop_times(cycles), self.dice.between(0.0, 0.7) / (cycles * self.unit));
        let table = self.measure(&settings, |s| {
            stays(rabi, 0.0, (s.time - delay).max(0.0), (-gamma * (s.time - delay).max(0.0)).exp())
        });
        rabi_case(table, vec![("rabi_mhz", rabi / TAU), ("pi_time_us", self.unit + delay)], vec![])
    }

    /// Its Ω cannot be had, but a warning must say how low it may be. A signal has no full contrast to miss.
    fn detuned_flop(&mut self) -> Case {
        self.photons = None;
        let (rabi, distance, settings) =
            (PI / self.unit, PI / self.unit * self.dice.between(0.4, 1.5), self.flop_times(4.0));
        let mut case = rabi_case(self.measure(&settings, |s| stays(rabi, distance, s.time, 1.0)), vec![], vec![]);
        let is_warned = case.fit["warnings"].to_string().contains("off resonance");
        case.due.push(("rabi_mhz", if is_warned { rabi.hypot(distance) } else { rabi } / TAU));
        case
    }

    fn warm_flop(&mut self) -> Case {
        let (eta, rabi, cycles) = (self.dice.between(0.04, 0.12), PI / self.unit, self.dice.between(3.0, 10.0));
        let quanta = self.dice.log_between(0.04, 0.25) / (eta * eta);
        let (levels, settings, mut options) =
            (levels(eta, 0, quanta, 0.0), self.flop_times(cycles), RabiOptions::default());
        let chance = |time: f64| stays_in(&levels, rabi, 0.0, time, 1.0);
        let best = linspace(0.8 * self.unit, 1.6 * self.unit, 801)
            .into_iter()
            .min_by(|&a, &b| chance(a).total_cmp(&chance(b)))
            .unwrap();
        options.lamb_dicke = Some(eta);
        let fit = json!(fit_rabi(&[self.measure(&settings, |s| chance(s.time))], &options));
        Case {
            fit,
            due: vec![("bare_rabi_mhz", rabi / TAU), ("best_transfer_us", best)],
            optional: vec![("mean_quanta", quanta)],
        }
    }

    fn across(&mut self, times: &[f64], detunings: &[f64]) -> Vec<Setting> {
        let x = Setting::axis("x").unwrap();
        grid(times, detunings, self.shots).into_iter().map(|setting| setting.between(x, x)).collect()
    }

    /// A trace with fringes, a length in T₂ and an exponent within these ranges.
    fn coherence(&mut self, cycles: (f64, f64), lifetimes: (f64, f64), exponents: (f64, f64)) -> Case {
        let [cycles, lifetimes, exponent] =
            [cycles, lifetimes, exponents].map(|(low, high)| self.dice.between(low, high));
        let (frequency, t2, times) =
            (TAU * cycles / self.unit, self.unit / lifetimes, linspace(0.0, self.unit, self.rows().max(60)));
        let settings = self.across(&times, &[0.0]);
        let table =
            self.measure(&settings, |s| 0.5 + 0.5 * (frequency * s.time).cos() * (-(s.time / t2).powf(exponent)).exp());
        // Half of the echoes are said to be echoes.
        let mut options = DecayOptions::default();
        options.is_an_echo = cycles == 0.0 && self.dice.pick(&[false, true]);
        let mut case = Case { fit: json!(fit_decay(&[table], &options)), due: vec![], optional: vec![] };
        if lifetimes >= 1.0 && !(0.01..2.0).contains(&cycles) { &mut case.due } else { &mut case.optional }
            .push(("t2_us", t2));
        if cycles >= 2.0 { &mut case.due } else { &mut case.optional }.push(("frequency_mhz", frequency / TAU));
        case
    }

    fn ramsey_in_the_mains(&mut self) -> Case {
        let (end, mains, index) =
            (self.dice.log_between(6e3, 4e4), self.dice.pick(&[50e-6, 60e-6]), self.dice.between(0.3, 1.8));
        let (frequency, t2) = (TAU * self.dice.between(5.0, 12.0) / end, end * self.dice.between(0.7, 2.0));
        let settings = self.across(&linspace(0.0, end, 101), &[0.0]);
        // Each shot starts at another phase of the mains.
        let shot = |time: f64, start: f64| {
            (frequency * time + index / 2.0 * ((TAU * mains * time + start).sin() - start.sin())).cos()
        };
        let fringe = |time: f64| (0..24).map(|step| shot(time, TAU * f64::from(step) / 24.0) / 24.0).sum::<f64>();
        let table = self.measure(&settings, |s| 0.5 + 0.5 * fringe(s.time) * (-s.time / t2).exp());
        Case {
            fit: json!(fit_decay(&[table], &Default::default())),
            due: vec![("frequency_mhz", frequency / TAU)],
            optional: vec![("t2_us", t2)],
        }
    }

    fn ramsey_frequency_scan(&mut self) -> Case {
        let (pulse, fringes, flips) =
            (self.unit * self.dice.log_between(0.01, 0.4), self.dice.between(1.0, 3.5), self.dice.pick(&[1.0, -1.0]));
        let (period, rows) = (TAU / (self.unit + 4.0 / PI * pulse), self.rows());
        let (centre, contrast) = (period * self.dice.between(-0.35, 0.35), self.dice.between(0.6, 1.0));
        let settings = self.across(&[self.unit], &linspace(-fringes * period, fringes * period, rows));
        // A signal's sign does not say which fringe is bright.
        self.photons = None;
        let chance = |s: &Setting| {
            let distance = s.detuning - centre;
            let turn = |sign: f64| Rotation3::new(Vector3::new(sign * FRAC_PI_2, 0.0, distance * pulse));
            let waited = Rotation3::new(Vector3::z() * distance * s.time) * turn(1.0) * Vector3::z();
            0.5 - 0.5 * flips * (turn(flips) * waited.component_mul(&Vector3::new(contrast, contrast, 1.0))).z
        };
        let fit = json!(fit_decay(&[self.measure(&settings, chance)], &Default::default()));
        Case { fit, due: vec![("resonance_mhz", centre / TAU)], optional: vec![] }
    }

    fn short_t1(&mut self) -> Case {
        self.photons = None;
        let (t1, mut options) = (self.unit / self.dice.between(0.2, 1.0), DecayOptions::default());
        let excited = |setting: Setting| setting.between(Setting::axis("z-").unwrap(), Setting::UP);
        let settings: Vec<Setting> =
            grid(&linspace(0.0, self.unit, self.rows()), &[0.0], self.shots).into_iter().map(excited).collect();
        options.decays_to = Some(1.0);
        let fit = json!(fit_decay(&[self.measure(&settings, |s| 1.0 - (-s.time / t1).exp())], &options));
        Case { fit, due: vec![("t1_us", t1)], optional: vec![] }
    }

    /// A flop of a few cycles on each of the `sidebands`. Red and blue share their times.
    fn flops(&mut self, eta: f64, [thermal, coherent]: [f64; 2], sidebands: &[i32]) -> Vec<Measurements> {
        let (rabi, cycles, fading) =
            (PI / self.unit, self.dice.between(2.0, 5.0), self.dice.pick(&[0.0, 0.5]) * self.dice.between(0.0, 1.0));
        let rows = self.dice.between(40.0, 70.0) as usize;
        let flop = |&sideband: &i32| {
            let end = cycles * TAU / (rabi * usual_coupling(&levels(eta, sideband.abs(), thermal, coherent)));
            let (levels, settings) =
                (levels(eta, sideband, thermal, coherent), grid(&linspace(0.0, end, rows), &[0.0], self.shots));
            self.measure(&settings, |s| stays_in(&levels, rabi, 0.0, s.time, (-fading * s.time / end).exp()))
                .with_sidebands(vec![sideband; rows])
        };
        sidebands.iter().map(flop).collect()
    }

    /// With quanta in this range, of which up to this share are coherent.
    fn motion(&mut self, (least, most): (f64, f64), share: f64, sidebands: &[i32]) -> Case {
        let (eta, total) = (self.dice.log_between(0.04, 0.2), self.dice.log_between(least, most));
        let coherent = total * share * self.dice.between(0.3, 0.999);
        let fit =
            json!(fit_motion(&self.flops(eta, [total - coherent, coherent], sidebands), &MotionOptions::new(eta)));
        Case {
            fit,
            due: vec![("mean_quanta", total)],
            optional: vec![("coherent_quanta", coherent), ("thermal_quanta", total - coherent)],
        }
    }

    fn lone_flop(&mut self) -> Case {
        let sideband = self.dice.pick(&[-1, 0, 1]);
        let mut case = self.motion((0.1, 1000.0), 0.0, &[sideband]);
        case.optional.append(&mut case.due);
        case
    }

    /// Red and blue lines after each of several waits.
    fn heating(&mut self) -> Case {
        let (eta, first, gained) =
            (self.dice.log_between(0.04, 0.2), self.dice.log_between(0.02, 0.5), self.dice.log_between(0.5, 3.0));
        let (rabi, longest) = (PI * self.dice.between(0.4, 0.9) / (eta * self.unit), self.dice.log_between(1e3, 1e5));
        let (reach, centre, mut tables) = (7.0 / self.unit, self.dice.between(-1.0, 1.0) / self.unit, Vec::new());
        let settings = grid(&[self.unit], &linspace(-reach, reach, 15), self.shots);
        for wait in linspace(0.0, longest, self.dice.pick(&[3, 5, 8])) {
            for sideband in [-1, 1] {
                let levels = levels(eta, sideband, first + gained * wait / longest, 0.0);
                let line = self.measure(&settings, |s| {
                    stays_in(&levels, rabi, s.detuning - f64::from(sideband) * centre, s.time, 1.0)
                });
                tables.push(line.with_sidebands(vec![sideband; 15]).with_waits(vec![wait; 15]));
            }
        }
        let due = vec![("heating_quanta_per_s", 1e6 * gained / longest), ("mean_quanta", first)];
        Case { fit: json!(fit_motion(&tables, &MotionOptions::new(eta))), due, optional: vec![] }
    }
}
