//! The numbers of a Rabi, a decay or a motion fit by name, for the terminal and the report alike.

use crate::with_error;
use iontwin_estimators::{Damping, DecayFit, LineShape, MotionFit, RabiFit};

/// A quantity's name and its value in words.
pub type Figure = [String; 2];

fn figure(name: &str, value: Option<f64>, err: Option<f64>) -> Figure {
    [name.into(), value.map_or("not fixed".into(), |value| with_error(value, err))]
}

/// A figure that is only shown if it is fixed.
fn if_fixed(name: &str, value: Option<f64>, err: Option<f64>) -> Option<Figure> {
    value.map(|_| figure(name, value, err))
}

fn line_shape(shape: Option<LineShape>) -> Figure {
    let name = |shape| serde_json::json!(shape).as_str().unwrap_or_default().to_owned();
    ["line shape".into(), shape.map_or("cannot be told".into(), name)]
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
    ];
    if fit.lines.is_empty() {
        figures.extend([figure("decay (1/µs)", fit.decay_per_us, fit.decay_err_per_us), damping(fit.damping)]);
    } else {
        figures.extend([
            figure("full width (MHz)", fit.lines[0].width_mhz, fit.lines[0].width_err_mhz),
            line_shape(fit.line_shape),
        ]);
    }
    for (number, line) in (1..).zip(&fit.lines).skip(1) {
        figures.push(figure(&format!("line {number}: centre (MHz)"), Some(line.centre_mhz), Some(line.centre_err_mhz)));
        figures.push(figure(&format!("line {number}: full width (MHz)"), line.width_mhz, line.width_err_mhz));
    }
    figures.extend(if_fixed("best transfer (µs)", fit.best_transfer_us, fit.best_transfer_err_us));
    figures.extend(if_fixed("bare Ω/2π (MHz)", fit.bare_rabi_mhz, fit.bare_rabi_err_mhz));
    figures.extend(if_fixed("mean quanta", fit.mean_quanta, fit.mean_quanta_err));
    figures.extend(if_fixed("each pulse is short by (µs)", fit.delay_us, fit.delay_err_us));
    figures
}

/// What a decay fit found.
pub fn decay_figures(fit: &DecayFit) -> Vec<Figure> {
    let mut figures = vec![
        figure("T1 (µs)", fit.t1_us, fit.t1_err_us),
        figure("T2 (µs)", fit.t2_us, fit.t2_err_us),
        figure("frequency (MHz)", fit.frequency_mhz, fit.frequency_err_mhz),
    ];
    figures.extend(if_fixed("resonance (MHz)", fit.resonance_mhz, fit.resonance_err_mhz));
    figures.extend(if_fixed("each π/2 pulse (µs)", fit.pulse_us, fit.pulse_err_us));
    figures.extend(if_fixed("exponent", fit.exponent, fit.exponent_err));
    figures.extend(fit.t2_us.map(|_| damping(fit.damping)));
    figures
}

/// What a fit of the motion found.
pub fn motion_figures(fit: &MotionFit) -> Vec<Figure> {
    let mut figures = vec![
        figure("mean quanta", fit.mean_quanta, fit.mean_quanta_err),
        figure("thermal quanta", fit.thermal_quanta, fit.thermal_quanta_err),
        figure("coherent quanta", fit.coherent_quanta, fit.coherent_quanta_err),
    ];
    let others = [
        if_fixed("heating (quanta/s)", fit.heating_quanta_per_s, fit.heating_quanta_err_per_s),
        if_fixed("field noise (V²/m²/Hz)", fit.field_noise_v2_per_m2_hz, fit.field_noise_err_v2_per_m2_hz),
        if_fixed("bare Ω/2π (MHz)", fit.bare_rabi_mhz, fit.bare_rabi_err_mhz),
        if_fixed("blue sideband's Ω/2π from the ground state (MHz)", fit.sideband_rabi_mhz, fit.sideband_rabi_err_mhz),
        if_fixed("each pulse is short by (µs)", fit.delay_us, fit.delay_err_us),
    ];
    figures.extend(others.into_iter().flatten());
    figures
}
