//! Results in a few lines, for people.

use super::output::table;
use crate::{
    Assessment, CampaignResult, Curves, DecayFit, Details, Fit, Forecast, GateResult, IlcOutcome, Iteration,
    LindbladFit, MotionFit, Nuisances, RabiFit, RunResult,
};
use iontwin_estimators::series::linspace;
use iontwin_scenarios::{Quantity, decay_figures, motion_figures, number, rabi_figures, with_error};

pub fn verdict(assessment: &Assessment) -> String {
    format!("{}: {}\n", assessment.verdict, assessment.reason)
}

pub fn gates(gates: &[GateResult]) -> String {
    gates.iter().map(|gate| format!("  {} {gate}\n", if gate.passed { "pass" } else { "FAIL" })).collect()
}

/// Up to `most` evenly spread rows of the observable curves.
pub fn curves(curves: &Curves, most: usize) -> String {
    let seen: Vec<usize> = (0..curves.time_us.len()).filter(|&i| curves.observable[i]).collect();
    let shown = linspace(0.0, seen.len() as f64 - 1.0, seen.len().min(most))
        .into_iter()
        .map(|position| seen[position.round() as usize]);
    let row = |i: usize| {
        [
            number(curves.time_us[i]),
            with_error(curves.rabi_mhz[i], curves.rabi_err_mhz[i]),
            with_error(curves.resonance_mhz[i], curves.resonance_err_mhz[i]),
        ]
    };
    table(["time (µs)", "Ω/2π (MHz)", "resonance (MHz)"], shown.map(row))
}

pub fn speed(velocity: &crate::Velocity) -> String {
    let speed = &velocity.speed;
    format!(
        "The mean velocity is {} m/s{}, and it varies by {} m/s RMS.\n",
        with_error(speed.mean_velocity_m_s, speed.mean_velocity_err_m_s),
        if velocity.scale_err > 0.0 { "" } else { " if the beam is exactly as described" },
        with_error(speed.flatness_m_s, speed.flatness_err_m_s)
    )
}

/// A line on each fault of the lab that `fit` found.
pub fn faults(fit: &Fit) -> String {
    in_lines(fit.faults().0)
}

fn in_lines(nuisances: &Nuisances) -> String {
    nuisances.in_words().into_iter().map(|sentence| sentence + "\n").collect()
}

pub fn rabi(fit: &RabiFit) -> String {
    table(["quantity", "value"], rabi_figures(fit)) + &in_lines(&fit.nuisances)
}

pub fn decay(fit: &DecayFit) -> String {
    table(["quantity", "value"], decay_figures(fit)) + &in_lines(&fit.nuisances)
}

pub fn motion(fit: &MotionFit) -> String {
    table(["quantity", "value"], motion_figures(fit)) + &in_lines(&fit.nuisances)
}

pub fn lindblad(fit: &LindbladFit) -> String {
    let fit = &fit.as_reported();
    let derived = &fit.derived;
    let row = |i: usize| {
        let [x, y, z] = [0, 1, 2]
            .map(|j| with_error(fit.bloch_matrix_per_us[i][j], fit.bloch_matrix_err_per_us.map(|errors| errors[i][j])));
        [
            ["dx/dt", "dy/dt", "dz/dt"][i].into(),
            x,
            y,
            z,
            with_error(fit.bloch_offset_per_us[i], fit.bloch_offset_err_per_us.map(|errors| errors[i])),
        ]
    };
    let [t1, t2, ratio] = [
        (derived.t1_us, derived.t1_err_us),
        (derived.t2_us, derived.t2_err_us),
        (derived.decay_ratio, derived.decay_ratio_err),
    ]
    .map(|(value, error)| with_error(value, error));
    let [x, y, z] = [0, 1, 2].map(|axis| with_error(derived.hamiltonian_mhz[axis], derived.hamiltonian_err_mhz[axis]));
    let lines = format!(
        "H ({x}, {y}, {z}) MHz\nT1 {t1} µs, T2 {t2} µs, T1/T2 {ratio}\ninfidelity {} (0.5/√M is {})\n",
        number(derived.infidelity),
        number(derived.infidelity_limit)
    );
    let readout = derived.readout_error.map_or(String::new(), |errors| {
        let [first, second] = [0, 1].map(|i| with_error(errors[i], derived.readout_error_err.map(|spread| spread[i])));
        format!("readout errors {first} and {second}\n")
    });
    table(["per µs", "x", "y", "z", "offset"], (0..3).map(row))
        + &lines
        + &readout
        + &derived.notes.iter().map(|note| format!("note: {note}\n")).collect::<String>()
}

fn iterations(outcome: &IlcOutcome) -> String {
    let speed = |value: Option<f64>| value.map_or("–".into(), |value| format!("{value:.4}"));
    let row = |iteration: &Iteration| {
        let [measured, noise, rms, max] = [
            iteration.measured_velocity_rms_m_s,
            iteration.velocity_err_m_s,
            iteration.true_velocity_rms_m_s,
            iteration.true_velocity_max_m_s,
        ]
        .map(speed);
        [
            iteration.iteration.to_string(),
            measured,
            noise,
            rms,
            max,
            iteration.shots.to_string(),
            outcome.fate(iteration).into(),
        ]
    };
    "Velocity errors in m/s:\n".to_owned()
        + &table(
            ["iteration", "measured RMS", "error bar", "true RMS", "true worst", "shots", ""],
            outcome.iterations.iter().map(row),
        )
        + &outcome.zero.as_ref().map_or(String::new(), |zero| format!("\n{}", iontwin_reports::zero_in_words(zero)))
}

pub fn run(result: &RunResult) -> String {
    let details = match &result.details {
        Details::Ilc(study) => iterations(&study.outcome),
        Details::Methods(study) => format!(
            "Correcting the voltages. {}\nMoving the reference. {}",
            iterations(&study.voltages.outcome),
            iterations(&study.reference_method.outcome)
        ),
        Details::Tomography(study) => lindblad(&study.fit),
        Details::Rabi(study) => rabi(&study.fit),
        Details::Decay(study) => decay(&study.fit),
        Details::Motion(study) => motion(&study.fit),
        Details::Filters(study) => table(
            ["figure", "published", "simulated", "why"],
            study
                .comparisons
                .iter()
                .map(|row| [row.figure.into(), number(row.published), number(row.simulated), row.note.into()]),
        ),
        _ => table(["metric", "value"], result.metrics.iter().map(|(name, &value)| [name.clone(), number(value)])),
    };
    let faults = match &result.details {
        Details::Design(study) => study.forecast.iter().flat_map(Forecast::in_words).map(|line| line + "\n").collect(),
        _ => result.main_fit().map_or(String::new(), faults),
    };
    let sentences =
        [result.trap.as_ref().map(|trap| trap.in_words()), result.wiring_in_words(), result.spent_in_words()];
    let filters = result.measured_filters.iter().map(crate::MeasuredFilter::in_words);
    let spent: String = filters.chain(sentences.into_iter().flatten()).map(|sentence| sentence + "\n").collect();
    let contradiction = result.contradiction.as_ref().map_or(String::new(), |how| format!("WRONG: {how}\n"));
    format!("{details}\n{faults}{spent}{}: {}\n{contradiction}{}", result.verdict, result.reason, gates(&result.gates))
}

pub fn campaign(result: &CampaignResult) -> String {
    const MOST_FAILURES_SHOWN: usize = 10;
    let summary = &result.summary;
    let percent = |share: Option<f64>| share.map_or("–".into(), |share| format!("{:.1}%", 100.0 * share));
    let row = |(name, q): (String, &Quantity)| {
        [
            name,
            with_error(q.bias, q.bias_err),
            number(q.rms_error),
            number(q.error_over_limit),
            percent(q.coverage_68),
            percent(q.coverage_95),
        ]
    };
    let swept = result
        .sweep
        .iter()
        .flat_map(|sweep| sweep.values.iter().zip(&result.points))
        .filter_map(|(value, point)| Some((format!("  at {value}"), point.quantities.first()?)));
    let mut rows = summary.quantities.iter().map(|quantity| (quantity.name.clone(), quantity));
    let mut text = format!(
        "{} runs, {} failures, {} confidently wrong\n\n",
        summary.runs, summary.failures, summary.confidently_wrong
    );
    text.extend(summary.parted_in_words().map(|share| share + "\n"));
    text.extend(summary.learning.as_ref().map(|fates| fates.in_words() + "\n"));
    text += &table(
        ["quantity", "bias", "RMS error", "over limit", "within 1σ", "within 1.96σ"],
        rows.next().into_iter().chain(swept).chain(rows).map(row),
    );
    text += &format!(
        "\n{}\n",
        table(
            ["metric", "mean", "least", "greatest"],
            summary.metrics.iter().map(|(name, m)| [name.clone(), number(m.mean), number(m.min), number(m.max)])
        )
    );
    text.extend(
        result
            .failed_runs
            .iter()
            .take(MOST_FAILURES_SHOWN)
            .map(|failure| format!("seed {}: {}\n  {}\n", failure.seed, failure.reason, failure.command)),
    );
    text.replace("\n\n\n", "\n\n") + &gates(&result.gates)
}
