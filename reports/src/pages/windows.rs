//! Pictures of a scan whose settings are scattered, which no map over time and detuning can show.

use crate::draw::{GREY, Map, Plot, colour};
use crate::html::Report;
use iontwin_estimators::residual;
use iontwin_estimators::series::{distinct, extent, mean, rms};
use iontwin_lab::{Measurements, Row};
use std::f64::consts::TAU;

/// Rows are averaged in this many groups, since one row of a few shots shows little.
const GROUPS: usize = 20;
/// Windows are scattered if there are fewer than this many rows for each switch-on and each switch-off time.
const ROWS_PER_TIME: usize = 8;

fn length(row: &Row) -> f64 {
    row.setting.time - row.setting.start
}

pub(super) fn are_scattered(measurements: &Measurements) -> bool {
    let count = |of: fn(&Row) -> f64| distinct(measurements.rows().iter().map(of)).len();
    let fewest = count(|row| row.setting.start).min(count(|row| row.setting.time));
    fewest > GROUPS && fewest * ROWS_PER_TIME > measurements.rows().len()
}

/// The driven rows in order of `key`, in groups of equal size.
fn groups(rows: &[Row], key: impl Fn(usize) -> f64) -> Vec<Vec<usize>> {
    let mut order: Vec<usize> = (0..rows.len()).filter(|&index| length(&rows[index]) > 0.0).collect();
    order.sort_by(|&a, &b| key(a).total_cmp(&key(b)));
    order.chunks(order.len().div_ceil(GROUPS).max(1)).map(<[usize]>::to_vec).collect()
}

fn of_each(groups: &[Vec<usize>], figure: impl Fn(&[usize]) -> f64) -> Vec<f64> {
    groups.iter().map(|group| figure(group)).collect()
}

pub(super) fn describe(page: &mut Report, name: &str, measurements: &Measurements, fitted: &[f64]) {
    let rows = measurements.rows();
    let driven = || rows.iter().filter(|row| length(row) > 0.0);
    let (value_label, range) = if measurements.is_analogue() {
        ("signal", extent(rows.iter().map(Row::value)))
    } else {
        ("P(+1)", (0.0, 1.0))
    };
    let map = Map {
        points: driven()
            .map(|row| [row.setting.time - length(row) / 2.0, row.setting.detuning / TAU, row.value()])
            .collect(),
        lengths: driven().map(length).collect(),
        x_label: super::TIME,
        value_label,
        range,
    };
    page.figure(&format!("{name}each setting, from switch-on to switch-off, with what it gave."), map);
    if fitted.len() != rows.len() {
        return;
    }
    let by_fit = groups(rows, |index| fitted[index]);
    let expected = of_each(&by_fit, |group| mean(group.iter().map(|&index| fitted[index])));
    let measured = of_each(&by_fit, |group| mean(group.iter().map(|&index| rows[index].value())));
    let error = |&index: &usize| iontwin_estimators::error_bar(&rows[index], fitted[index]);
    let errors = of_each(&by_fit, |group| rms(group.iter().map(error)) / (group.len() as f64).sqrt());
    let plot = Plot::new(&format!("fitted {value_label}"), &format!("measured {value_label}")).small();
    page.figure(
        &format!("{name}the data against the fit, in groups of rows. They should lie on the line."),
        plot.dashes("", GREY, &expected, &expected).points("", colour(0), &expected, &measured, &errors),
    );

    let by_length = groups(rows, |index| length(&rows[index]));
    let lengths = of_each(&by_length, |group| mean(group.iter().map(|&index| length(&rows[index]))));
    let scatter = of_each(&by_length, |group| rms(group.iter().map(|&index| residual(&rows[index], fitted[index]))));
    let errors = of_each(&by_length, |group| (2.0 * group.len() as f64).sqrt().recip());
    let plot = Plot::new("length of the window (µs)", "RMS residual (σ)").small();
    page.figure(
        &format!("{name}the residuals against the windows' length. They should be 1 or a little less; an alias raises the long ones."),
        plot.dashes("", GREY, &lengths, &vec![1.0; lengths.len()]).points("", colour(0), &lengths, &scatter, &errors),
    );
}
