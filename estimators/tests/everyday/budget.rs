//! A fit that fails stops, says so, and gives the same at any number of threads.

use super::{Dice, grid, read, stays};
use iontwin_estimators::series::linspace;
use iontwin_estimators::{fit_hamiltonian, fit_pulse, fit_rabi};
use iontwin_lab::Measurements;

/// A chevron in which each detuning has its own Ω, as no one drive gives.
fn torn_chevron() -> Measurements {
    let settings = grid(&linspace(0.0, 50.0, 100), &linspace(-3.0, 3.0, 100), 100);
    let rabi = |detuning: f64| 1.0 + 0.5 * (1e3 * detuning).sin();
    Dice::new("torn", 1)
        .counts(&settings, |setting| read(stays(rabi(setting.detuning), setting.detuning, setting.time, 1.0)))
}

fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}

#[test]
fn a_spent_budget_gives_no_numbers_and_the_same_result_on_any_machine() {
    let tables = [torn_chevron()];
    let [one, three] = [1, 3].map(|threads| {
        on_threads(threads, || {
            let scan = fit_hamiltonian(&tables[0], &Default::default());
            assert!(scan.path.last().unwrap().contains("budget of work is spent"), "{:?}", scan.path);
            assert!(!scan.assessment.is_ok() && !scan.curves.observable.contains(&true));
            let (flop, pulses) = (fit_rabi(&tables, &Default::default()), fit_pulse(&tables[0], &Default::default()));
            assert!(!flop.assessment.is_ok() && flop.rabi_mhz.is_none() && !pulses.assessment.is_ok());
            (scan.fitted, flop.fitted, pulses.fitted)
        })
    });
    assert!(one == three);
}
