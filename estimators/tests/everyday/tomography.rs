//! Tomography with many rows at each time, of a qubit whose decay is known in closed form.

use super::{Dice, pull, read};
use iontwin_estimators::{Verdict, fit_lindblad};
use iontwin_lab::{Measurements, Setting};

const T1: f64 = 20.0;
const TIMES: [f64; 8] = [0.0, 3.0, 6.0, 10.0, 15.0, 22.0, 30.0, 45.0];

/// The chance of +1 after amplitude damping over the `exponent` t/T₁, of a state that is prepared with this `purity`.
fn damped(setting: &Setting, exponent: f64, purity: f64) -> f64 {
    let [x, y, z] = setting.prep.map(|part| purity * part);
    let (population, coherence) = ((-exponent).exp(), (-exponent / 2.0).exp());
    let state = [coherence * x, coherence * y, 1.0 + population * (z - 1.0)];
    read(0.5 + 0.5 * state.iter().zip(setting.basis).map(|(part, along)| part * along).sum::<f64>())
}

fn random_directions(dice: &mut Dice, rows_per_time: usize) -> Vec<Setting> {
    let mut direction = || nalgebra::Vector3::from_fn(|_, _| dice.gaussian()).normalize().into();
    let times = TIMES.iter().flat_map(|&time| std::iter::repeat_n(time, rows_per_time));
    times.map(|time| Setting::new(time, 0.0, 10_000).between(direction(), direction())).collect()
}

fn t1_and_its_pull(table: &Measurements, verdict: Verdict) -> (f64, f64) {
    let fit = fit_lindblad(table, &Default::default());
    assert_eq!(fit.assessment.verdict, verdict, "{}", fit.assessment.reason);
    (fit.derived.t1_err_us.unwrap(), pull(fit.derived.t1_us, fit.derived.t1_err_us, T1))
}

#[test]
fn a_large_table_is_searched_on_a_sample_and_fitted_on_all_its_rows() {
    let mut dice = Dice::new("large tomography", 1);
    let [(few, _), (many, pull)] = [100, 1600].map(|rows_per_time| {
        let settings = random_directions(&mut dice, rows_per_time);
        t1_and_its_pull(&dice.counts(&settings, |setting| damped(setting, setting.time / T1, 1.0)), Verdict::Ok)
    });
    assert!(pull.abs() < 4.0 && (3.0..5.0).contains(&(few / many)), "{pull}σ; {few} and {many}");
}

#[test]
fn a_misfit_that_the_rows_of_each_time_share_does_not_average_away() {
    let mut dice = Dice::new("wandering T1", 1);
    let settings = random_directions(&mut dice, 1000);
    let pulls = (0..20).map(|_| {
        // T₁ wanders by 10% from one time's rows to the next's.
        let rates = TIMES.map(|_| (1.0 + 0.1 * dice.gaussian()) / T1);
        let exponent = |time: f64| time * rates[TIMES.partition_point(|&known| known < time)];
        let table = dice.counts(&settings, |setting| damped(setting, exponent(setting.time), 1.0));
        t1_and_its_pull(&table, Verdict::PoorFit).1
    });
    // Eight times give heavy tails, so the median is judged. It is 0.67 for honest error bars, and over 5 for those
    // that grow only by √χ².
    let median = iontwin_estimators::series::quantile(pulls.map(f64::abs), 0.5);
    assert!((0.3..1.5).contains(&median), "{median}");
}

#[test]
fn a_preparation_error_is_found_in_repeated_rows_too() {
    let axis = |name: &str| Setting::axis(name).unwrap();
    let pairs = ["z+", "z-", "x+", "y+"].into_iter().flat_map(|prep| ["x+", "y+", "z+"].map(|basis| (prep, basis)));
    let once = pairs
        .flat_map(|(prep, basis)| TIMES.map(|time| Setting::new(time, 0.0, 1000).between(axis(prep), axis(basis))));
    let settings = Vec::from_iter(once).repeat(6);
    let table =
        Dice::new("impure", 1).counts(&settings, |setting| damped(setting, setting.time / T1, 1.0 - 2.0 * 0.05));
    let fit = fit_lindblad(&table, &Default::default());
    assert!(fit.assessment.is_ok(), "{}", fit.assessment.reason);
    assert!((fit.derived.prep_error - 0.05).abs() < 0.015, "{}", fit.derived.prep_error);
}
