//! The learning loop.

use super::{TIME, curves, design, pick};
use crate::draw::{COLOURS, GREY, INK, Layout, Plot, along, colour};
use crate::html::{Report, number, with_error};
use iontwin_control::{Iteration, Zero};
use iontwin_estimators::IN_THE_BEAM;
use iontwin_scenarios::{IlcStudy, MethodStudy, RunResult};

fn table(page: &mut Report, study: &IlcStudy) {
    let row = |iteration: &Iteration| {
        let [measured, noise, rms, max] = [
            iteration.measured_velocity_rms_m_s,
            iteration.velocity_err_m_s,
            iteration.true_velocity_rms_m_s,
            iteration.true_velocity_max_m_s,
        ]
        .map(number);
        [
            iteration.iteration.to_string(),
            measured,
            noise,
            rms,
            max,
            number(iteration.fit.parts().0.chi2_reduced),
            iteration.shots.to_string(),
            study.outcome.fate(iteration).into(),
        ]
    };
    page.table(
        [
            "iteration",
            "measured RMS (m/s)",
            "error bar (m/s)",
            "true RMS (m/s)",
            "true worst (m/s)",
            "reduced χ²",
            "shots",
            "outcome",
        ],
        study.outcome.iterations.iter().map(row),
    );
}

/// What a resting ion showed, in a sentence.
pub fn zero_in_words(zero: &Zero) -> String {
    format!(
        "At rest the ion is resonant at {} MHz, plus a light shift of {} MHz at the beam's peak and a gradient of {} MHz/mm. That took {} shots, and the velocities allow for it.",
        with_error(zero.zero_mhz, zero.zero_err_mhz),
        with_error(zero.light_shift_mhz, zero.light_shift_err_mhz),
        with_error(zero.field_gradient_mhz_per_mm, zero.field_gradient_err_mhz_per_mm),
        zero.shots
    )
}

fn speeds(page: &mut Report, study: &IlcStudy, compared: [(&str, &Iteration); 2]) {
    page.heading("Flatness and absolute speed");
    page.text("The beam's angle scales every velocity alike, so its uncertainty is in the error of the mean alone.");
    let row = |(name, iteration): (&str, &Iteration)| {
        let speed = iteration.speed?;
        Some([
            name.into(),
            with_error(speed.flatness_m_s, speed.flatness_err_m_s),
            number(iteration.true_flatness_m_s),
            with_error(speed.mean_velocity_m_s, speed.mean_velocity_err_m_s),
            iteration.true_mean_velocity_m_s.map_or("–".into(), |mean| format!("{mean:.4}")),
        ])
    };
    page.table(
        ["waveform", "flatness (m/s)", "true", "mean velocity (m/s)", "true"],
        compared.into_iter().filter_map(row),
    );
    study.outcome.zero.iter().for_each(|zero| page.text(&zero_in_words(zero)));
}

fn history(study: &IlcStudy, of: fn(&Iteration) -> Option<f64>) -> (Vec<f64>, Vec<f64>) {
    study.outcome.iterations.iter().filter_map(|iteration| Some((iteration.iteration as f64, of(iteration)?))).unzip()
}

fn with_history(plot: Plot, label: &str, index: usize, (numbers, values): (Vec<f64>, Vec<f64>)) -> Plot {
    if values.is_empty() {
        plot
    } else {
        plot.line(label, colour(index), &numbers, &values).points("", colour(index), &numbers, &values, &[])
    }
}

fn velocities(study: &IlcStudy) -> Plot {
    let iterations = &study.outcome.iterations;
    let measured = || iterations.iter().filter_map(|iteration| Some((iteration, iteration.velocity.as_ref()?)));
    let plot = measured().fold(Plot::new(TIME, "velocity (m/s)"), |plot, (iteration, velocity)| {
        let [times, values, errors] = [&velocity.time_us, &velocity.velocity_m_s, &velocity.velocity_err_m_s]
            .map(|values| pick(values, &velocity.bright(IN_THE_BEAM)));
        let label = format!("iteration {}", iteration.iteration);
        plot.band(
            &label,
            if iterations.len() <= COLOURS {
                colour(iteration.iteration)
            } else {
                along(iteration.iteration, iterations.len())
            },
            &times,
            &values,
            &errors,
        )
    });
    measured().take(1).fold(plot, |plot, (iteration, velocity)| {
        plot.dashes(
            "target",
            INK,
            &pick(&velocity.time_us, &velocity.bright(IN_THE_BEAM)),
            &pick(&iteration.target_velocity_m_s, &velocity.bright(IN_THE_BEAM)),
        )
    })
}

pub(super) fn describe(page: &mut Report, result: &RunResult, study: &IlcStudy) {
    let Some((first, best)) = study.best_after(0).zip(study.best_after(usize::MAX)) else { return };
    page.heading("Learning");
    table(page, study);
    page.text(&format!("The forecast: {}", study.outcome.forecast.in_words().join(" ")));
    page.main_figure("The measured velocity in each iteration, while Ω is above 20% of its peak.", velocities(study));
    let mut convergence = Plot::new("iteration", "velocity error (m/s)").counted().log(false, true);
    convergence =
        with_history(convergence, "measured RMS", 0, history(study, |iteration| iteration.measured_velocity_rms_m_s));
    convergence = with_history(convergence, "true RMS", 1, history(study, |iteration| iteration.true_velocity_rms_m_s));
    convergence =
        with_history(convergence, "true worst", 2, history(study, |iteration| iteration.true_velocity_max_m_s));
    let (numbers, noise) = history(study, |iteration| iteration.velocity_err_m_s);
    page.main_figure(
        "The deviation from the target. The measured one has the error bar in it, in quadrature.",
        convergence.dashes("error bar", GREY, &numbers, &noise),
    );

    speeds(page, study, [("designed", first), ("learned", best)]);
    curves::faults(page, best.fit.faults().0, best.fit.faults().1);

    page.heading("The transport gate, before and after");
    page.text("One minus the average fidelity to the ideal rotation, with the laser on the mean resonance. A constant velocity still leaves the chirp of the curved wavefronts; a constant-resonance target removes that too.");
    let gate = |(name, iteration): (&str, &Iteration)| {
        let (measured, real) = (iteration.measured_gate, iteration.true_gate);
        [
            name.into(),
            number(measured.map(|gate| gate.rotation_rad)),
            number(measured.map(|gate| gate.infidelity)),
            number(real.map(|gate| gate.infidelity)),
        ]
    };
    page.table(
        ["waveform", "rotation (rad)", "measured infidelity", "true infidelity"],
        [("designed", first), ("learned", best)].map(gate),
    );

    page.heading("Waveforms");
    let times = best.waveform.times();
    if let Some(distance) = best.off_null_um {
        page.text(&format!(
            "In the nominal trap, the learned waveform keeps the well within {} µm of the RF null.",
            number(distance)
        ));
    }
    if let Some(layout) = result.trap.as_ref().and_then(|trap| Layout::new(trap, [trap.path_um.clone()])) {
        page.figure("The trap from above, with the way from the dot. The RF is orange.", layout);
    }
    design::voltage_map(page, result, &best.waveform);
    page.figure("The learned waveform.", design::channels(result, "AWG voltage (V)", &times, best.waveform.channels()));
    let changes: Vec<Vec<f64>> = best
        .waveform
        .channels()
        .iter()
        .zip(first.waveform.channels())
        .map(|(new, old)| new.iter().zip(old).map(|(new, old)| new - old).collect())
        .collect();
    page.figure(
        "What learning added to the designed waveform.",
        design::channels(result, "change (V)", &times, &changes),
    );

    page.heading("Scans");
    for iteration in [first, best].into_iter().take(1 + usize::from(best.iteration > 0)) {
        curves::maps(page, &format!("Iteration {}: ", iteration.iteration), &iteration.measurements, &iteration.fit);
    }
    page.heading("The estimate of the designed waveform");
    curves::estimates(page, &first.fit, study.truths.first());
    if best.iteration > 0 {
        page.heading("The estimate of the learned waveform");
        curves::estimates(page, &best.fit, study.truths.get(best.iteration));
    }
}

pub(super) fn compare(page: &mut Report, study: &MethodStudy) {
    let methods = [("correcting the voltages", &study.voltages), ("moving the reference", &study.reference_method)];
    let is_simulated = !study.voltages.truths.is_empty();
    let plot = methods.iter().enumerate().fold(
        Plot::new("iteration", if is_simulated { "true RMS error (m/s)" } else { "measured RMS error (m/s)" })
            .counted()
            .log(false, true),
        |plot, (index, (name, study))| {
            with_history(
                plot,
                name,
                index,
                history(study, |iteration| iteration.true_velocity_rms_m_s.or(iteration.measured_velocity_rms_m_s)),
            )
        },
    );
    page.figure("Both methods, from the same waveform in the same lab.", plot);
    for (name, study) in methods {
        page.heading(&format!("By {name}"));
        table(page, study);
        page.figure("The measured velocity in each iteration.", velocities(study));
    }
}
