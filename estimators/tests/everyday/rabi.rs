//! Flops, lines and chevrons.

use crate::{Dice, grid, pull, read, stays};
use iontwin_estimators::series::{largest, linspace, mean, rms};
use iontwin_estimators::{Damping, RabiFit, RabiOptions, Spoilage, Verdict, fit_rabi};
use iontwin_lab::{Measurements, Outcome, Row, Setting};
use std::f64::consts::TAU;

fn fit(table: &Measurements) -> RabiFit {
    fit_rabi(std::slice::from_ref(table), &Default::default())
}

fn rabi_pull(fit: &RabiFit, rabi: f64) -> f64 {
    pull(fit.rabi_mhz, fit.rabi_err_mhz, rabi / TAU)
}

fn flop(seed: u64, rabi: f64, gamma: f64, times: &[f64]) -> Measurements {
    Dice::new("flop", seed)
        .counts(&grid(times, &[0.0], 200), |s| read(stays(rabi, 0.0, s.time, (-gamma * s.time).exp())))
}

#[test]
fn half_a_cycle_to_fifty_need_no_guess_and_have_honest_error_bars() {
    let one = |seed: u64| {
        let mut dice = Dice::new("flops", seed);
        let (rabi, cycles) = (TAU * dice.log_between(1e-3, 100.0), dice.log_between(0.5, 50.0));
        let end = cycles * TAU / rabi;
        let (gamma, rows) =
            (dice.between(0.0, cycles.min(3.0)) / end, (dice.between(4.0, 9.0) * cycles).max(30.0) as usize);
        let times = match seed % 3 {
            0 => (0..rows).map(|_| dice.between(0.0, end)).collect(),
            _ => linspace(0.0, end, rows),
        };
        let chance = |s: &Setting| stays(rabi, 0.0, s.time, (-gamma * s.time).exp());
        let (settings, gain) = (grid(&times, &[0.0], 200), dice.log_between(1e-5, 1e3) * dice.pick(&[-1.0, 1.0]));
        let table = match seed % 2 {
            0 => dice.counts(&settings, |s| read(chance(s))),
            _ => dice.signals(&settings, 0.03 * gain.abs(), |s| gain * (3.0 + chance(s))),
        };
        let found = fit(&table);
        assert!(
            found.rabi_err_mhz.is_some_and(|err| err < 0.15 * rabi / TAU),
            "seed {seed}, {cycles} cycles: {found:?}"
        );
        assert!(found.resonance_mhz.is_none() && found.set_aside.is_empty(), "seed {seed}");
        assert!(rabi_pull(&found, rabi).abs() < 4.5, "seed {seed}, {cycles} cycles of {} MHz: {found:?}", rabi / TAU);
        (rabi_pull(&found, rabi), found.assessment.is_ok())
    };
    let (pulls, are_ok): (Vec<f64>, Vec<bool>) = (0..300).map(one).unzip();
    assert!((0.7..1.15).contains(&rms(pulls.iter().copied())), "{}", rms(pulls));
    assert!(mean(are_ok.into_iter().map(f64::from)) > 0.98);
}

#[test]
fn a_line_and_a_chevron_give_the_resonance_wherever_it_lies() {
    let one = |seed: u64| {
        let mut dice = Dice::new("chevrons", seed);
        let (rabi, carrier) = (TAU * dice.log_between(1e-2, 10.0), dice.pick(&[0.0, TAU * 12_642.8]));
        let (half_width, period) = (rabi * dice.between(2.0, 6.0), TAU / rabi);
        let (resonance, end) = (carrier + half_width * dice.between(-0.8, 0.8), period * dice.between(1.0, 6.0));
        let (times, count) = match seed % 3 {
            0 => (vec![period * dice.between(0.3, 0.7)], 61),
            1 => (linspace(0.0, end, 31), 21),
            _ => (linspace(0.4 * end, end, 25), 21),
        };
        let settings = grid(&times, &linspace(carrier - half_width, carrier + half_width, count), 100);
        let found = fit(&dice.counts(&settings, |s| read(stays(rabi, s.detuning - resonance, s.time, 1.0))));
        assert!(
            found.assessment.is_ok() && found.decay_per_us.is_none() == (times.len() == 1),
            "seed {seed}: {found:?}"
        );
        [rabi_pull(&found, rabi), pull(found.resonance_mhz, found.resonance_err_mhz, resonance / TAU)]
    };
    let pulls: Vec<f64> = (0..45).flat_map(one).collect();
    assert!((0.6..1.25).contains(&rms(pulls.iter().copied())) && largest(pulls.iter().copied()) < 4.0, "{pulls:?}");
}

/// The sum over a thermal state's levels, with Lₙ by its explicit series.
fn thermal_flop(rabi_of_the_ground_state: f64, eta: f64, quanta: f64, time: f64) -> f64 {
    let laguerre = |n: u32| {
        let ratio = |k: u32| -eta * eta * f64::from(n - k) / f64::from((k + 1) * (k + 1));
        1.0 + (0..n.min(30)).scan(1.0, |term, k| Some(*term * ratio(k)).inspect(|next| *term = *next)).sum::<f64>()
    };
    let level = |n: u32| {
        (quanta / (quanta + 1.0)).powi(n as i32) / (quanta + 1.0)
            * stays(rabi_of_the_ground_state * laguerre(n), 0.0, time, 1.0)
    };
    (0..400).map(level).sum()
}

#[test]
fn thermal_damping_is_told_from_exponential_and_gives_the_quanta() {
    for (seed, eta, quanta, cycles) in [(1, 0.06, 15.0, 12.0), (2, 0.2, 1.2, 14.0), (3, 0.1, 8.0, 8.0)] {
        let settings = grid(&linspace(0.0, cycles * TAU, 150), &[0.0], 500);
        let table = Dice::new("thermal", seed).counts(&settings, |s| read(thermal_flop(1.0, eta, quanta, s.time)));
        let mut options = RabiOptions::default();
        options.lamb_dicke = Some(eta);
        let found = fit_rabi(&[table], &options);
        assert_eq!((found.assessment.verdict, found.damping), (Verdict::Ok, Some(Damping::Thermal)), "{found:?}");
        assert!(
            pull(found.mean_quanta, found.mean_quanta_err, quanta).abs() < 3.5
                && found.mean_quanta_err.unwrap() < 0.1 * quanta,
            "{found:?}"
        );
        assert!(rabi_pull(&found, (-eta * eta * quanta).exp()).abs() < 3.5, "{found:?}");

        let found = fit_rabi(&[flop(seed, 1.0, 0.04, &linspace(0.0, cycles * TAU, 150))], &options);
        assert_eq!((found.damping, found.mean_quanta), (Some(Damping::Exponential), None));
        assert!(pull(found.decay_per_us, found.decay_err_per_us, 0.04).abs() < 3.5);
    }
    assert_eq!(fit(&flop(1, 1.0, 0.01, &linspace(0.0, 7.0, 20))).damping, None);
}

#[test]
fn files_of_either_kind_are_fitted_together_and_a_flop_needs_no_detuning() {
    let (mut dice, rabi, resonance) = (Dice::new("together", 1), 0.4, TAU * 200.01);
    let line = grid(&[7.0], &linspace(TAU * 199.8, TAU * 200.2, 41), 1);
    let line = dice.signals(&line, 0.4, |s| 20.0 - 15.0 * stays(rabi, s.detuning - resonance, s.time, 1.0));
    let both = fit_rabi(&[line.clone(), flop(2, rabi, 0.0, &linspace(0.0, 90.0, 40))], &Default::default());
    assert!(both.assessment.is_ok() && both.assessment.warnings[0].contains("File 2"), "{both:?}");
    assert!(rabi_pull(&both, rabi).abs() < 3.5 && pull(both.resonance_mhz, both.resonance_err_mhz, 200.01).abs() < 3.5);
    assert!(both.rabi_err_mhz.unwrap() < fit(&line).rabi_err_mhz.unwrap() / 5.0 && both.fitted.len() == 81);
}

#[test]
fn dark_rows_are_named_whether_few_or_many() {
    for (first, last) in [(50, 54), (100, 160)] {
        let darken = |index: usize, row: Row| {
            if (first..=last).contains(&(index + 1)) { Row { outcome: Outcome::Count(3.0), ..row } } else { row }
        };
        let found = fit(&flop(3, 0.8, 0.02, &linspace(0.0, 100.0, 200)).changed(darken).unwrap());
        let named: Vec<_> = found.set_aside.iter().map(|run| (run.cause, run.rows)).collect();
        assert_eq!(named, [(Spoilage::Dark, [first, last])]);
        assert!(found.assessment.is_ok() && rabi_pull(&found, 0.8).abs() < 3.5);
    }
}

#[test]
fn a_delay_is_part_of_the_pi_time() {
    let settings = grid(&linspace(0.0, 20.0, 81), &[0.0], 300);
    let found = fit(&Dice::new("delay", 1).counts(&settings, |s| read(stays(1.5, 0.0, (s.time - 0.3).max(0.0), 1.0))));
    assert!(found.assessment.is_ok() && pull(found.delay_us, found.delay_err_us, 0.3).abs() < 3.5, "{found:?}");
    assert!(
        pull(found.pi_time_us, found.pi_time_err_us, 0.3 + TAU / 3.0).abs() < 3.5 && rabi_pull(&found, 1.5).abs() < 3.5
    );
}

#[test]
fn the_slowest_alias_is_reported_and_the_next_is_named() {
    let found = fit(&flop(4, TAU * 1.2, 0.0, &linspace(0.0, 30.0, 31)));
    assert!(
        rabi_pull(&found, TAU * 0.2).abs() < 3.5 && found.assessment.reason.contains("slowest of several"),
        "{found:?}"
    );
}

#[test]
fn given_readout_errors_show_a_flop_to_be_off_resonance() {
    let table = Dice::new("detuned", 1)
        .counts(&grid(&linspace(0.0, 20.0, 61), &[0.0], 300), |s| read(stays(1.0, 1.2, s.time, 1.0)));
    assert!(fit(&table).assessment.warnings[0].contains("off resonance"));
    let mut options = RabiOptions::default();
    options.readout_error = Some([0.01, 0.02]);
    let found = fit_rabi(&[table], &options);
    assert!(
        found.assessment.is_ok() && rabi_pull(&found, 1.0).abs() < 3.5 && found.resonance_mhz.is_none(),
        "{found:?}"
    );
}

#[test]
fn what_is_no_flop_gives_no_rabi_frequency() {
    let times = linspace(0.0, 50.0, 41);
    let shapes: [&dyn Fn(f64) -> f64; 4] =
        [&|_| 0.98, &|_| 0.5, &|t| 0.02 + 0.96 * (-t / 12.0).exp(), &|t| 0.5 + 0.48 * (-t / 12.0).exp()];
    for (seed, shape) in (0..10).flat_map(|seed| shapes.map(|shape| (seed, shape))) {
        let found = fit(&Dice::new("no flop", seed).counts(&grid(&times, &[0.0], 100), |s| shape(s.time)));
        assert!(!found.assessment.is_ok() && found.rabi_mhz.is_none(), "seed {seed}: {found:?}");
    }
    for rows in [0, 1, 4, 30] {
        assert_eq!(fit(&flop(1, 1.0, 0.0, &vec![3.0; rows])).rabi_mhz, None);
    }
    assert_eq!(fit_rabi(&[], &Default::default()).assessment.verdict, Verdict::Undetermined);
}

#[test]
fn a_flop_that_beats_is_a_poor_fit_and_still_gives_its_frequency() {
    let settings = grid(&linspace(0.0, 150.0, 200), &[0.0], 300);
    let two_ions = |s: &Setting| read(0.6 * stays(1.0, 0.0, s.time, 1.0) + 0.4 * stays(1.2, 0.0, s.time, 1.0));
    let found = fit(&Dice::new("beats", 1).counts(&settings, two_ions));
    assert!(found.assessment.verdict == Verdict::PoorFit && rabi_pull(&found, 1.0).abs() < 1.0, "{found:?}");
}

#[test]
fn a_line_that_is_too_narrow_for_its_pulse_keeps_its_centre_and_gets_no_flag() {
    let settings = grid(&[10.0], &linspace(-0.6, 0.6, 61), 300);
    let found =
        fit(&Dice::new("narrow", 1).counts(&settings, |s| read(stays(0.25, 2.0 * (s.detuning - 0.1), s.time, 1.0))));
    assert!(
        found.assessment.verdict == Verdict::PoorFit && found.assessment.reason.contains("a line cannot tell"),
        "{found:?}"
    );
    assert!(found.rabi_mhz.is_none() && pull(found.resonance_mhz, found.resonance_err_mhz, 0.1 / TAU).abs() < 3.5);
}

#[test]
fn a_flop_with_a_long_gap_names_the_fringe_that_it_cannot_rule_out() {
    // The early rows fix Ω too roughly to count the cycles in the gap, and one more is 2π/60 µs faster.
    let times = [linspace(0.0, 3.0, 7), linspace(60.0, 63.0, 7)].concat();
    let found = fit(&Dice::new("second", 0).counts(&grid(&times, &[0.0], 30), |s| read(stays(1.5, 0.0, s.time, 1.0))));
    let cycles_apart = (found.other_solutions[0].rabi_mhz.unwrap() - found.rabi_mhz.unwrap()).abs() * 61.5;
    assert!((cycles_apart - 1.0).abs() < 0.1, "{found:?}");
    assert!(pull(found.rabi_mhz, found.rabi_err_mhz, 1.5 / TAU).abs() < 3.5, "{found:?}");
    assert!(found.assessment.warnings.iter().any(|warning| warning.contains("Another solution")), "{found:?}");
}
