//! The numbers of a Rabi or a decay fit by name, for the terminal and the report alike.

use crate::with_error;
use iontwin_estimators::{Damping, DecayFit, RabiFit};

/// A quantity's name and its value in words.
pub type Figure = [String; 2];

fn figure(name: &str, value: Option<f64>, err: Option<f64>) -> Figure {
    [name.into(), value.map_or("not fixed".into(), |value| with_error(value, err))]
}

fn damping(kind: Option<Damping>) -> Figure {
    ["damping".into(), kind.map_or("cannot be told".into(), |kind| kind.to_string())]
}

/// What a Rabi fit found.
pub fn rabi_figures(fit: &RabiFit) -> Vec<Figure> {
    let mut figures = vec![
        figure("Ω/2π (MHz)", fit.rabi_mhz, fit.rabi_err_mhz),
        figure("π time (µs)", fit.pi_time_us, fit.pi_time_err_us),
        figure("resonance (MHz)", fit.resonance_mhz, fit.resonance_err_mhz),
        figure("decay (1/µs)", fit.decay_per_us, fit.decay_err_per_us),
        damping(fit.damping),
    ];
    figures.extend(fit.mean_quanta.map(|_| figure("mean quanta", fit.mean_quanta, fit.mean_quanta_err)));
    figures.extend(fit.delay_us.map(|_| figure("each pulse is short by (µs)", fit.delay_us, fit.delay_err_us)));
    figures
}

/// What a decay fit found.
pub fn decay_figures(fit: &DecayFit) -> Vec<Figure> {
    let mut figures = vec![
        figure("T1 (µs)", fit.t1_us, fit.t1_err_us),
        figure("T2 (µs)", fit.t2_us, fit.t2_err_us),
        figure("frequency (MHz)", fit.frequency_mhz, fit.frequency_err_mhz),
    ];
    figures.extend(fit.resonance_mhz.map(|_| figure("resonance (MHz)", fit.resonance_mhz, fit.resonance_err_mhz)));
    figures.extend(fit.t2_us.map(|_| damping(fit.damping)));
    figures
}
