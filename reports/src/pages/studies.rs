//! The smaller experiments.

use super::{TIME, curves, pick};
use crate::draw::{GREY, INK, Plot, colour};
use crate::html::{Report, number, with_error};
use iontwin_estimators::series::extent;
use iontwin_estimators::{IN_THE_BEAM, Velocity, WavefrontFit};
use iontwin_scenarios::{BoardStudy, FilterStudy, ProfileStudy, ResponseStudy, ScanStudy};

pub(super) fn scan(page: &mut Report, study: &ScanStudy) {
    curves::scan(page, &study.measurements, &study.fit, study.velocity.as_ref(), study.truth.as_ref());
    if let Some(found) = &study.centre_crossing {
        page.heading(&format!("When the ion passes electrode {}", found.channel));
        let plot = Plot::new("time of the edge (µs)", "kick (m/s)").points(
            "measured",
            colour(0),
            &found.time_us,
            &found.kick_m_s,
            &found.kick_err_m_s,
        );
        let (low, high) = extent(found.kick_m_s.iter().copied());
        let plot = plot.line("crossing", colour(1), &[found.crossing_us; 2], &[low, high]).dashes(
            "unfiltered plan",
            GREY,
            &[found.planned_crossing_us; 2],
            &[low, high],
        );
        page.figure(&format!("A voltage step pushes the ion away from the electrode's middle, so the kick changes sign there: at {} µs.", with_error(found.crossing_us, found.crossing_err_us)), plot);
    }
}

pub(super) fn maps(page: &mut Report, scans: &[ScanStudy]) {
    page.heading("Scans");
    scans
        .iter()
        .enumerate()
        .for_each(|(index, scan)| curves::maps(page, &format!("Scan {}: ", index + 1), &scan.measurements, &scan.fit));
}

/// One band for each scan, while Ω is above 20% of its peak. `of` gives x, y and y's error.
fn overlay<'a>(
    x_label: &str,
    y_label: &str,
    scans: impl IntoIterator<Item = &'a Velocity>,
    of: fn(&Velocity) -> [&Vec<f64>; 3],
) -> Plot {
    scans.into_iter().enumerate().fold(Plot::new(x_label, y_label), |plot, (index, scan)| {
        let [xs, ys, errors] = of(scan).map(|values| pick(values, &scan.bright(IN_THE_BEAM)));
        plot.band(&format!("scan {}", index + 1), colour(index), &xs, &ys, &errors)
    })
}

fn velocities<'a>(scans: impl IntoIterator<Item = &'a Velocity>) -> Plot {
    overlay(TIME, "velocity (m/s)", scans, |scan| [&scan.time_us, &scan.velocity_m_s, &scan.velocity_err_m_s])
}

fn beam_profiles<'a>(scans: impl IntoIterator<Item = &'a Velocity>) -> Plot {
    overlay("position (µm)", "Ω/2π (MHz)", scans, |scan| [&scan.position_um, &scan.rabi_mhz, &scan.rabi_err_mhz])
}

pub(super) fn wavefront(page: &mut Report, fit: &WavefrontFit) {
    if fit.corrected.is_empty() {
        return;
    }
    page.heading("The distance from the waist");
    let row = |found: &iontwin_estimators::Distance| {
        [
            with_error(found.focus_distance_mm, found.focus_distance_err_mm),
            number(found.chi2),
            number(found.predicted_beam_radius_um),
            number(fit.measured_beam_radius_um),
        ]
    };
    page.table(
        ["distance (mm)", "χ²", "beam radius there (µm)", "measured radius (µm)"],
        [&fit.best].into_iter().chain(&fit.alternatives).map(row),
    );
    page.main_figure("With flat wavefronts the velocities disagree.", velocities(&fit.uncorrected));
    page.main_figure("With the fitted curvature.", velocities(&fit.corrected));
    let reach = 2.0
        * fit
            .alternatives
            .iter()
            .map(|other| other.focus_distance_mm.abs())
            .fold(fit.best.focus_distance_mm.abs().max(1.0), f64::max);
    let (distances, chi2): (Vec<f64>, Vec<f64>) =
        fit.profile.iter().copied().filter(|point| point.0.abs() <= reach).unzip();
    page.figure(
        "The disagreement. Two distances share each curvature.",
        Plot::new("distance from the waist (mm)", "χ²").log(false, true).line("", colour(0), &distances, &chi2),
    );
    page.figure(
        "Ω about each beam's own centre. Its width chooses between the distances.",
        beam_profiles(&fit.corrected),
    );
}

pub(super) fn profiles(page: &mut Report, study: &ProfileStudy) {
    let scans = || study.scans.iter().flat_map(|scan| &scan.velocity);
    page.heading("Two profiles, one beam");
    page.main_figure("The two velocity profiles.", velocities(scans()));
    page.main_figure("Ω against position. The curves should lie on one another.", beam_profiles(scans()));
    maps(page, &study.scans);
}

pub(super) fn response(page: &mut Report, study: &ResponseStudy) {
    page.heading("The response to a voltage ramp");
    page.table(
        ["electrode", "measured over predicted"],
        study.electrodes.iter().map(|found| [found.channel.to_string(), with_error(found.gain, found.gain_err)]),
    );
    let plot = study.electrodes.iter().enumerate().fold(
        Plot::new(TIME, "change of velocity (m/s)"),
        |plot, (index, found)| {
            plot.line(&format!("model of {}", found.channel), colour(index), &found.time_us, &found.predicted_m_s)
                .points(
                    &format!("electrode {}", found.channel),
                    colour(index),
                    &found.time_us,
                    &found.measured_m_s,
                    &found.measured_err_m_s,
                )
        },
    );
    page.main_figure("Points are measured. Lines are the nominal linear model.", plot);
}

pub(super) fn filters(page: &mut Report, study: &FilterStudy) {
    page.heading("Against the published figures");
    page.table(
        ["figure", "published", "simulated", "why"],
        study
            .comparisons
            .iter()
            .map(|row| [row.figure.into(), number(row.published), number(row.simulated), row.note.into()]),
    );
    let both = |plot: Plot, of: &dyn Fn(&BoardStudy) -> [Vec<f64>; 2]| {
        study.boards.iter().enumerate().fold(plot, |plot, (index, board)| {
            let [xs, ys] = of(board);
            plot.line(&format!("{} board", board.board), colour(1 - index), &xs, &ys)
        })
    };
    let steps = both(Plot::new(TIME, "board's output (V)"), &|board| [0, 1].map(|part| board.step[part].clone()));
    let steps = study.boards.iter().enumerate().fold(steps, |plot, (index, board)| {
        plot.dashes(if index == 0 { "no current limit" } else { "" }, INK, &board.step[0], &board.step[2])
    });
    page.main_figure("A step from −9 to +9 V.", steps);
    let in_beam = |board: &BoardStudy| {
        [&board.motion.time_us, &board.motion.velocity_m_s].map(|values| pick(values, &board.motion.judged()))
    };
    page.main_figure(
        "The ion's velocity in the beam, from the same waveform and electrodes.",
        both(Plot::new(TIME, "velocity (m/s)"), &in_beam),
    );
    for (part, y_label, caption) in
        [(1, "gain (dB)", "The small-signal gain, with the output resistor."), (2, "phase (degrees)", "The phase.")]
    {
        page.figure(
            caption,
            both(Plot::new("frequency (MHz)", y_label).log(true, false), &|board| {
                [0, part].map(|part| board.bode[part].clone())
            }),
        );
    }
}
