//! A scan and its fit, as in figures 2 and 3 of de Clercq et al.

use super::{TIME, pick, windows};
use crate::draw::{GREY, INK, Map, Plot, colour};
use crate::html::{Report, number, with_error};
use iontwin_control::Fit;
use iontwin_estimators::series::{extent, interpolate, linspace};
use iontwin_estimators::{Nuisances, SetAside, Velocity, residual};
use iontwin_lab::{Measurements, Row};
use iontwin_scenarios::TrueCurves;
use std::f64::consts::TAU;

/// The data, the fit and the residuals. Where rows differ in more than time and detuning, the first kind is shown.
pub(super) fn maps(page: &mut Report, name: &str, measurements: &Measurements, fit: &Fit) {
    let (rows, fitted, is_pulses) = (measurements.rows(), fit.parts().2, matches!(fit, Fit::Pulse(_)));
    if !is_pulses && windows::are_scattered(measurements) {
        return windows::describe(page, name, measurements, fitted);
    }
    let varies = |of: fn(&Row) -> f64| rows.iter().any(|row| of(row) != of(&rows[0]));
    let by_start = !is_pulses && !varies(|row| row.setting.time);
    let kind =
        |row: &Row| (row.setting.prep, row.setting.basis, if is_pulses || by_start { 0.0 } else { row.setting.start });
    let shown: Vec<usize> = (0..rows.len()).filter(|&i| kind(&rows[i]) == kind(&rows[0])).collect();
    let shown = if 20 * shown.len() < rows.len() { (0..rows.len()).collect() } else { shown };
    let (x_label, time): (_, fn(&Row) -> f64) = match (is_pulses, by_start) {
        (true, _) => ("middle of the pulse (µs)", |row| (row.setting.start + row.setting.time) / 2.0),
        (_, true) => ("switch-on time (µs)", |row| row.setting.start),
        _ => ("switch-off time (µs)", |row| row.setting.time),
    };
    let (value_label, range) = if measurements.is_analogue() {
        ("signal", extent(rows.iter().map(Row::value)))
    } else {
        ("P(+1)", (0.0, 1.0))
    };
    let map = |value_label, range, value: &dyn Fn(usize) -> f64| Map {
        points: shown.iter().map(|&i| [time(&rows[i]), rows[i].setting.detuning / TAU, value(i)]).collect(),
        lengths: Vec::new(),
        x_label,
        value_label,
        range,
    };
    if is_pulses && !varies(|row| row.setting.start + row.setting.time) && fitted.len() == rows.len() {
        let mut order = shown.clone();
        order.sort_by(|&a, &b| rows[a].setting.detuning.total_cmp(&rows[b].setting.detuning));
        let of = |value: &dyn Fn(usize) -> f64| order.iter().map(|&i| value(i)).collect::<Vec<_>>();
        let (detunings, errors) =
            (of(&|i| rows[i].setting.detuning / TAU), of(&|i| iontwin_estimators::error_bar(&rows[i], fitted[i])));
        let plot = Plot::new("detuning (MHz)", value_label).points(
            "data",
            colour(0),
            &detunings,
            &of(&|i| rows[i].value()),
            &errors,
        );
        return page.figure(
            &format!("{name}the line."),
            plot.line("fit, at the same detunings", colour(1), &detunings, &of(&|i| fitted[i])),
        );
    }
    let part =
        if shown.len() < rows.len() { ", for the first row's preparation, basis and switch-on time" } else { "" };
    page.figure(&format!("{name}the data{part}."), map(value_label, range, &|i| rows[i].value()));
    if fitted.len() == rows.len() {
        page.figure(&format!("{name}the fit."), map(value_label, range, &|i| fitted[i]));
        page.figure(
            &format!("{name}the residuals. A good fit leaves no pattern."),
            map("residual (σ)", (-4.0, 4.0), &|i| residual(&rows[i], fitted[i])),
        );
    }
}

/// Ω and the resonance with their bands, and their errors if the truth is known.
pub(super) fn estimates(page: &mut Report, fit: &Fit, truth: Option<&TrueCurves>) {
    let (curves, is_pulses) = (fit.parts().1, matches!(fit, Fit::Pulse(_)));
    if curves.is_void() {
        return page.text("The data fix neither Ω nor the resonance.");
    }
    let all: Vec<usize> = (0..curves.time_us.len()).collect();
    let seen: Vec<usize> = all.iter().copied().filter(|&i| curves.observable[i]).collect();
    let (label, shown) = if seen.is_empty() { ("estimate, not to be trusted", &all) } else { ("estimate", &seen) };
    let draw = if is_pulses { Plot::points } else { Plot::band };
    let estimate = |y_label: &str, indices: &[usize], values: &[f64], errors: &[f64]| {
        draw(
            Plot::new(TIME, y_label),
            label,
            colour(0),
            &pick(&curves.time_us, indices),
            &pick(values, indices),
            &pick(errors, indices),
        )
    };

    let mut rabi = estimate("Ω/2π (MHz)", if is_pulses { shown } else { &all }, &curves.rabi_mhz, &curves.rabi_err_mhz);
    if let Some(y) = if let Fit::Hamiltonian(fit) = fit { fit.y_term.as_ref() } else { None } {
        rabi = rabi.band("σy term", colour(1), &curves.time_us, &y.rabi_y_mhz, &y.rabi_y_err_mhz);
    }
    let mut plots =
        [rabi, estimate("resonance (MHz)", shown, &curves.resonance_mhz, &curves.resonance_err_mhz)].map(Plot::framed);
    if let Some(truth) = truth {
        let [rabi, resonance] = plots;
        plots = [
            rabi.dashes("truth", INK, &truth.time_us, &truth.rabi_mhz),
            resonance.dashes("truth", INK, &truth.time_us, &truth.resonance_mhz),
        ];
    }
    for (caption, plot) in ["The Rabi frequency.", "The resonance, where it is observable."].into_iter().zip(plots) {
        page.main_figure(caption, plot);
    }
    if let Some(truth) = truth {
        let judged = extent(pick(&truth.time_us, &truth.judged()));
        let inside: Vec<usize> =
            shown.iter().copied().filter(|&i| (judged.0..=judged.1).contains(&curves.time_us[i])).collect();
        for (name, values, errors, true_values) in [
            ("Ω/2π", &curves.rabi_mhz, &curves.rabi_err_mhz, &truth.rabi_mhz),
            ("resonance", &curves.resonance_mhz, &curves.resonance_err_mhz, &truth.resonance_mhz),
        ] {
            let misses: Vec<f64> = all
                .iter()
                .map(|&i| 1e3 * (values[i] - interpolate(&truth.time_us, true_values, curves.time_us[i])))
                .collect();
            let plot = estimate(
                &format!("{name} − truth (kHz)"),
                &inside,
                &misses,
                &errors.iter().map(|error| 1e3 * error).collect::<Vec<_>>(),
            );
            page.figure("The estimate less the truth, while Ω is above 20% of its peak. The band should hold zero two times in three.", plot.dashes("", GREY, &linspace(judged.0, judged.1, 2), &[0.0; 2]));
        }
    }
}

/// The faults of the lab that the fit found, and the rows that it set aside.
pub(super) fn faults(page: &mut Report, nuisances: &Nuisances, set_aside: &[SetAside]) {
    /// The result's JSON has them all.
    const MOST_LISTED: usize = 40;
    if nuisances.in_words().is_empty() && set_aside.is_empty() {
        return;
    }
    page.heading("What the data show of the lab");
    nuisances.in_words().iter().for_each(|sentence| page.text(sentence));
    let range =
        |[first, last]: [usize; 2]| if first == last { first.to_string() } else { format!("{first} to {last}") };
    let row = |run: &SetAside| {
        [
            range(run.rows),
            run.lines.map_or("–".into(), range) + &run.file.map_or(String::new(), |file| format!(" of file {file}")),
            run.cause.to_string(),
        ]
    };
    if !set_aside.is_empty() {
        page.table(["rows set aside", "lines of the file", "cause"], set_aside.iter().take(MOST_LISTED).map(row));
    }
}

/// The whole story of one scan.
pub(super) fn scan(
    page: &mut Report,
    measurements: &Measurements,
    fit: &Fit,
    velocity: Option<&Velocity>,
    truth: Option<&TrueCurves>,
) {
    page.heading("Data and fit");
    maps(page, "The scan: ", measurements, fit);
    page.heading("Estimates");
    estimates(page, fit, truth);
    if let Some(velocity) = velocity {
        let draw = if matches!(fit, Fit::Pulse(_)) { Plot::points } else { Plot::band };
        let plot = draw(
            Plot::new(TIME, "velocity (m/s)"),
            "estimate",
            colour(0),
            &velocity.time_us,
            &velocity.velocity_m_s,
            &velocity.velocity_err_m_s,
        )
        .framed();
        page.figure(
            "The velocity.",
            truth.into_iter().fold(plot, |plot, truth| plot.dashes("truth", INK, &truth.time_us, &truth.velocity_m_s)),
        );
        page.figure(
            "Ω against position.",
            draw(
                Plot::new("position (µm)", "Ω/2π (MHz)"),
                "",
                colour(0),
                &velocity.position_um,
                &velocity.rabi_mhz,
                &velocity.rabi_err_mhz,
            ),
        );
    }
    faults(page, fit.faults().0, fit.faults().1);
    let mut facts = vec![
        ["reduced χ²".to_owned(), number(fit.parts().0.chi2_reduced)],
        ["rows".into(), measurements.rows().len().to_string()],
    ];
    let Fit::Hamiltonian(fit) = fit else { return page.table(["quantity", "value"], facts) };
    if let Some((errors, bars)) = fit.readout_error.zip(fit.readout_error_err) {
        facts.extend([0, 1].map(|i| [["+1 read as −1", "−1 read as +1"][i].into(), with_error(errors[i], bars[i])]));
    }
    facts.extend(
        fit.dephasing
            .as_ref()
            .map(|rate| ["dephasing (1/µs)".into(), with_error(rate.dephasing_per_us, rate.dephasing_err_per_us)]),
    );
    facts.extend((!fit.error_method.is_empty()).then(|| ["error bars".into(), fit.error_method.clone()]));
    page.table(["quantity", "value"], facts);
    page.table(["the search's path"], fit.path.iter().map(|step| [step.clone()]));
}
