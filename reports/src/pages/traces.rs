//! Flops, lines, chevrons, decays and sidebands, with their fits.

use super::TIME;
use super::curves::faults;
use super::lindblad::direction;
use crate::draw::{GREY, Map, Plot, colour};
use crate::html::{Report, number};
use iontwin_estimators::series::{distinct, extent, linspace};
use iontwin_estimators::{DecayFit, MotionFit, RabiFit, SetAside, error_bar, residual};
use iontwin_lab::{Measurements, Outcome, Row, Setting};
use iontwin_scenarios::{decay_figures, motion_figures, rabi_figures};
use std::collections::BTreeMap;
use std::f64::consts::TAU;

/// A series has at least this many rows. If there are more series than the second number, a map shows them.
const FEWEST_ROWS: usize = 4;
const MOST_SERIES: usize = 6;
/// A fit is drawn through this many points.
const DRAWN_POINTS: usize = 1500;
/// Beyond this many rows, error bars would hide the fit.
const MOST_WITH_BARS: usize = 150;

/// The rows of this many waits are drawn: the first, the last, and some between.
const MOST_WAITS: usize = 3;

/// A row: the index of its table, and its own there.
#[derive(Clone, Copy)]
struct Place {
    table: usize,
    row: usize,
}

/// What settings would read that are otherwise like one row.
type Prediction<'a> = &'a dyn Fn(Place, &[Setting]) -> Option<Vec<f64>>;

/// What a series is taken along.
#[derive(Clone, Copy, PartialEq)]
enum Along {
    Length,
    Detuning,
}

impl Along {
    fn of(self, setting: &Setting) -> f64 {
        if self == Self::Length { setting.time - setting.start } else { setting.detuning / TAU }
    }

    fn other(self) -> Self {
        if self == Self::Length { Self::Detuning } else { Self::Length }
    }

    fn moved(self, mut setting: Setting, to: f64) -> Setting {
        match self {
            Self::Length => setting.time = setting.start + to,
            Self::Detuning => setting.detuning = TAU * to,
        }
        setting
    }
}

/// One table with its part of a fit.
struct Table<'a> {
    index: usize,
    name: String,
    measurements: &'a Measurements,
    /// Empty if nothing was fitted.
    fitted: &'a [f64],
    is_set_aside: Vec<bool>,
    predict: Prediction<'a>,
}

impl Table<'_> {
    fn value_label(&self) -> &'static str {
        if self.measurements.is_analogue() { "signal" } else { "P(+1)" }
    }

    fn sideband(&self, row: usize) -> Option<i32> {
        self.measurements.sidebands().get(row).copied()
    }

    /// The groups of `rows` that differ `along` one thing alone, each in order.
    fn series(&self, mut rows: Vec<usize>, along: Along) -> Vec<Vec<usize>> {
        let setting = |row: &usize| &self.measurements.rows()[*row].setting;
        let shared =
            |row: &usize| (self.sideband(*row), setting(row).prep, setting(row).basis, along.other().of(setting(row)));
        let key = |row: &usize| (shared(row), along.of(setting(row)));
        rows.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
        let varies = |rows: &&[usize]| rows.len() >= FEWEST_ROWS && key(&rows[0]) != key(&rows[rows.len() - 1]);
        rows.chunk_by(|a, b| shared(a) == shared(b)).filter(varies).map(<[usize]>::to_vec).collect()
    }

    /// Draws these `rows`. The carrier is far faster than the sidebands, so it has plots of its own.
    fn describe_by_sideband(&self, page: &mut Report, rows: Vec<usize>) {
        let (carrier, sidebands): (Vec<usize>, Vec<usize>) =
            rows.into_iter().partition(|&row| self.sideband(row).unwrap_or(0) == 0);
        [sidebands, carrier].into_iter().filter(|rows| !rows.is_empty()).for_each(|rows| self.describe(page, rows));
    }

    fn describe(&self, page: &mut Report, all: Vec<usize>) {
        let mut traces = self.series(all.clone(), Along::Length);
        let mut is_drawn = vec![false; self.measurements.rows().len()];
        traces.iter().flatten().for_each(|&row| is_drawn[row] = true);
        let lines = self.series(all.iter().copied().filter(|&row| !is_drawn[row]).collect(), Along::Detuning);
        let drawn: usize = traces.iter().chain(&lines).map(Vec::len).sum();
        if traces.len().max(lines.len()) <= MOST_SERIES && 2 * drawn >= all.len() {
            self.plots(page, &traces, Along::Length);
            return self.plots(page, &lines, Along::Detuning);
        }
        self.maps(page);
        let swing = |rows: &Vec<usize>| {
            let (low, high) = extent(rows.iter().filter_map(|&row| self.fitted.get(row).copied()));
            high - low
        };
        traces.sort_by(|a, b| swing(b).total_cmp(&swing(a)));
        self.plots(page, &traces[..traces.len().min(1)], Along::Length);
    }

    fn label(&self, row: usize, along: Along) -> String {
        let setting = &self.measurements.rows()[row].setting;
        let held = along.other().of(setting);
        let parts = [
            self.sideband(row).map(|order| match order {
                0 => "carrier".into(),
                -1 => "red".into(),
                1 => "blue".into(),
                _ => format!("sideband {order:+}"),
            }),
            (setting.prep != Setting::UP || setting.basis != Setting::UP)
                .then(|| format!("{} to {}", direction(setting.prep), direction(setting.basis))),
            (held != 0.0).then(|| {
                format!("{} {}", (held * 1e6).round() / 1e6, if along == Along::Length { "MHz" } else { "µs" })
            }),
        ];
        parts.into_iter().flatten().reduce(|first, second| format!("{first}, {second}")).unwrap_or("data".into())
    }

    /// A row's residual.
    fn miss(&self, row: usize) -> f64 {
        let measured = &self.measurements.rows()[row];
        if self.is_in_error_bars() { residual(measured, self.fitted[row]) } else { measured.value() - self.fitted[row] }
    }

    /// Whether the residuals are given in error bars. A signal's may be missing or vanish, so they are in its own unit.
    fn is_in_error_bars(&self) -> bool {
        !self.measurements.is_analogue()
    }

    fn residual_label(&self) -> &'static str {
        if self.is_in_error_bars() { "residual (σ)" } else { "signal − fit" }
    }

    fn plots(&self, page: &mut Report, series: &[Vec<usize>], along: Along) {
        let (rows, x_label) = (self.measurements.rows(), if along == Along::Length { TIME } else { "detuning (MHz)" });
        let (mut values, mut misses) =
            (Plot::new(x_label, self.value_label()), Plot::new(x_label, self.residual_label()));
        let of = |own: &[usize], value: &dyn Fn(usize) -> f64| own.iter().map(|&row| value(row)).collect::<Vec<_>>();
        let place = |row: usize| along.of(&rows[row].setting);
        let bar = |row: usize| match rows[row].outcome {
            Outcome::Signal { .. } if self.measurements.is_noise_unknown() => 0.0,
            _ => error_bar(&rows[row], self.fitted.get(row).copied().unwrap_or(rows[row].value())),
        };
        for (index, own) in series.iter().enumerate() {
            let (aside, kept): (Vec<usize>, Vec<usize>) = own.iter().partition(|&&row| self.is_set_aside[row]);
            let (label, bars) = (self.label(own[0], along), of(&kept, &bar));
            let bars = if own.len() > MOST_WITH_BARS { &[] } else { &bars[..] };
            values =
                values.points(&label, colour(index), &of(&kept, &place), &of(&kept, &|row| rows[row].value()), bars);
            if !aside.is_empty() {
                values =
                    values.points("set aside", GREY, &of(&aside, &place), &of(&aside, &|row| rows[row].value()), &[]);
            }
            if self.fitted.is_empty() {
                continue;
            }
            let between = linspace(place(own[0]), place(own[own.len() - 1]), DRAWN_POINTS);
            let settings: Vec<Setting> = between.iter().map(|&to| along.moved(rows[own[0]].setting, to)).collect();
            let (xs, ys) = match (self.predict)(Place { table: self.index, row: own[0] }, &settings) {
                Some(predicted) => (between, predicted),
                None => (of(own, &place), of(own, &|row| self.fitted[row])),
            };
            values = if series.len() == 1 {
                values.line("fit", colour(1), &xs, &ys)
            } else {
                values.line("", colour(index), &xs, &ys)
            };
            let bars = if self.is_in_error_bars() { &[] } else { bars };
            misses = misses.points(&label, colour(index), &of(&kept, &place), &of(&kept, &|row| self.miss(row)), bars);
        }
        if !series.is_empty() {
            page.main_figure(&format!("{}: the data, and the fit.", self.name), values);
        }
        if !series.is_empty() && !self.fitted.is_empty() {
            page.figure(&format!("{}: the residuals. A good fit leaves no pattern.", self.name), misses);
        }
    }

    fn maps(&self, page: &mut Report) {
        let rows = self.measurements.rows();
        let range = if self.measurements.is_analogue() { extent(rows.iter().map(Row::value)) } else { (0.0, 1.0) };
        let map = |value_label, range, value: &dyn Fn(usize) -> f64| {
            let point = |(index, row): (usize, &Row)| {
                [Along::Length.of(&row.setting), Along::Detuning.of(&row.setting), value(index)]
            };
            Map {
                points: rows.iter().enumerate().map(point).collect(),
                lengths: Vec::new(),
                x_label: TIME,
                value_label,
                range,
            }
        };
        page.figure(&format!("{}: the data.", self.name), map(self.value_label(), range, &|row| rows[row].value()));
        if !self.fitted.is_empty() {
            page.figure(&format!("{}: the fit.", self.name), map(self.value_label(), range, &|row| self.fitted[row]));
            let reach = 4.0
                * if self.is_in_error_bars() {
                    1.0
                } else {
                    iontwin_estimators::series::rms((0..rows.len()).map(|row| self.miss(row)))
                };
            let caption = format!("{}: the residuals. A good fit leaves no pattern.", self.name);
            page.figure(&caption, map(self.residual_label(), (-reach, reach), &|row| self.miss(row)));
        }
    }
}

/// Named tables, and what is known of the truth.
pub(super) struct Shown<'a> {
    pub tables: &'a [(String, &'a Measurements)],
    pub truth: &'a BTreeMap<&'static str, f64>,
}

impl Shown<'_> {
    fn pictures(&self, page: &mut Report, mut fitted: &[f64], set_aside: &[SetAside], predict: Prediction) {
        page.table(
            ["in the twin", "true value"],
            self.truth.iter().map(|(key, value)| [key.to_string(), number(*value)]),
        );
        page.heading("Data and fit");
        let waits = distinct(self.tables.iter().flat_map(|(_, table)| table.waits()).copied());
        let shown = linspace(0.0, waits.len().saturating_sub(1) as f64, waits.len().min(MOST_WAITS));
        let shown: Vec<f64> = shown.into_iter().map(|place| waits[place.round() as usize]).collect();
        for (index, (name, measurements)) in self.tables.iter().enumerate() {
            let count = measurements.rows().len();
            let mut is_set_aside = vec![false; count];
            for run in set_aside.iter().filter(|run| run.file.unwrap_or(1) == index + 1) {
                (run.rows[0]..=run.rows[1].min(count))
                    .filter_map(|row| row.checked_sub(1))
                    .for_each(|row| is_set_aside[row] = true);
            }
            let own;
            (own, fitted) = fitted.split_at_checked(count).unwrap_or_default();
            let table =
                |name| Table { index, name, measurements, fitted: own, is_set_aside: is_set_aside.clone(), predict };
            if measurements.waits().is_empty() || waits.len() < 2 {
                table(name.clone()).describe_by_sideband(page, (0..count).collect());
                continue;
            }
            for &wait in &shown {
                let rows = (0..count).filter(|&row| measurements.waits()[row] == wait).collect();
                table(format!("{name}, after {} µs", number(wait))).describe_by_sideband(page, rows);
            }
        }
    }

    pub fn rabi(&self, page: &mut Report, fit: &RabiFit) {
        page.table(["quantity", "value"], rabi_figures(fit));
        self.pictures(page, &fit.fitted, &fit.set_aside, &|like, settings| fit.expected(like.table, settings));
        faults(page, &fit.nuisances, &fit.set_aside);
    }

    pub fn motion(&self, page: &mut Report, fit: &MotionFit) {
        page.table(["quantity", "value"], motion_figures(fit));
        if let Some((first, rate)) = fit.mean_quanta.zip(fit.heating_quanta_per_s).filter(|_| !fit.by_wait.is_empty()) {
            let waits: Vec<f64> = fit.by_wait.iter().map(|own| own.wait_us / 1e3).collect();
            let (quanta, errors): (Vec<f64>, Vec<f64>) =
                fit.by_wait.iter().map(|own| (own.mean_quanta, own.mean_quanta_err)).unzip();
            let ends = [0.0, waits[waits.len() - 1]];
            let plot = Plot::new("wait (ms)", "mean quanta")
                .points("each wait alone", colour(0), &waits, &quanta, &errors)
                .line("fit", colour(1), &ends, &ends.map(|wait| first + rate * wait / 1e3));
            page.main_figure("The quanta after each wait, and the steady heating that fits all rows.", plot);
        }
        let rows_before = |table: usize| self.tables[..table].iter().map(|(_, own)| own.rows().len()).sum::<usize>();
        self.pictures(page, &fit.fitted, &fit.set_aside, &|like, settings| {
            fit.expected(rows_before(like.table) + like.row, settings)
        });
        faults(page, &fit.nuisances, &fit.set_aside);
    }

    pub fn decay(&self, page: &mut Report, fit: &DecayFit) {
        page.table(["quantity", "value"], decay_figures(fit));
        self.pictures(page, &fit.fitted, &fit.set_aside, &|like, settings| fit.expected(like.table, settings));
        faults(page, &fit.nuisances, &fit.set_aside);
    }
}
