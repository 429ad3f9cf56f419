//! Each recorded scan on its own: a crossing of the beam, or the line of a resting ion.

use super::{Electrodes, Played, RecordedRun};
use crate::hamiltonian::fit_from;
use crate::series::{distinct, extent, linspace, mean};
use crate::{Curves, Expectation, HamiltonianFit, HamiltonianOptions, LoggedLine, Offsets, RestLine, Tracker, Verdict};
use crate::{PulseFit, ZeroLog, fit_pulse, fit_rest};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Measurements, Row, Usage};
use std::f64::consts::TAU;

/// An ion rests if it moves by less than this share of the beam's radius during all of a scan's pulses.
const AT_REST: f64 = 0.01;
/// A test of the ion is judged on about this many shots.
const TEST_SHOTS: u32 = 16;
/// A scan of pulses whose lengths differ by less than this share is one of equal probes.
const EQUAL_LENGTHS: f64 = 1e-3;
/// A search for the ion has under this share of the shots of the scan that follows it, and adds nothing to that.
const ONLY_A_SEARCH: f64 = 0.5;

/// A scan in which the ion crosses the beam.
pub(super) struct Crossing<'a> {
    pub name: String,
    pub electrodes: &'a Electrodes,
    /// A pulse scan's has only its curves and its nuisances.
    pub fit: HamiltonianFit,
    pub offsets: Offsets,
    pub seconds: f64,
}

/// The lines of an ion that rested at several places under one waveform.
pub(super) struct Visit<'a> {
    pub electrodes: &'a Electrodes,
    /// Each with a time in the waveform at which it rested there.
    pub lines: Vec<(f64, RestLine)>,
}

#[derive(Default)]
pub(super) struct Fitted<'a> {
    pub crossings: Vec<Crossing<'a>>,
    pub visits: Vec<Visit<'a>>,
    /// For each run whose zero was measured twice or more, the growth of its variance each second.
    pub diffusions: Vec<f64>,
    /// How long each dark spell lasted, and all the lab time.
    pub dark_spells: Vec<f64>,
    pub seconds: f64,
    pub warnings: Vec<String>,
}

/// One scan, before it is fitted.
struct Taken<'a> {
    number: usize,
    waveform: usize,
    played: &'a Played,
    rows: Measurements,
    /// The lab times at which it began and ended.
    during: (f64, f64),
}

enum Found {
    Line(f64, RestLine),
    Crossing(Box<HamiltonianFit>),
    Unusable(String),
}

pub(super) fn fit_all<'a>(nominal: &Apparatus, known: &Offsets, runs: &'a [RecordedRun]) -> Fitted<'a> {
    let mut fitted = Fitted::default();
    for run in runs {
        let taken = fitted.take(run);
        let span = extent(taken.iter().filter(|scan| !scan.is_at_rest(nominal)).flat_map(Taken::edges));
        let mut follower = Follower { nominal, span, time_step: run.time_step, last: None, rise: 0.0 };
        let found = taken.iter().map(|scan| follower.fit(scan)).collect();
        fitted.add(nominal, known, &run.name, &taken, found);
    }
    fitted
}

impl<'a> Fitted<'a> {
    /// The scans of `run` that are worth fitting, without the rows of a dark ion.
    fn take(&mut self, run: &'a RecordedRun) -> Vec<Taken<'a>> {
        let (mut usage, mut taken, mut number) = (Usage::default(), Vec::new(), 0);
        for (waveform, played) in run.waveforms.iter().enumerate() {
            usage.loads += 1;
            for (index, scan) in played.scans.iter().enumerate() {
                let began = run.timing.seconds(usage);
                scan.rows().iter().for_each(|row| usage.add_row(row.setting.shots));
                let (rows, dark_shots) = without_dark_spells(scan);
                self.dark_spells.extend(dark_shots.into_iter().map(|shots| shots * run.timing.shot));
                let next = played.scans.get(index + 1);
                let is_a_search = has_equal_probes(scan)
                    && next.is_some_and(|next| (scan.shots() as f64) < ONLY_A_SEARCH * next.shots() as f64);
                if !is_a_search {
                    let during = (began, run.timing.seconds(usage));
                    taken.push(Taken { number, waveform, played, rows, during });
                }
                number += 1;
            }
        }
        self.seconds += run.timing.seconds(usage);
        taken
    }

    fn add(&mut self, nominal: &Apparatus, known: &Offsets, run: &str, taken: &[Taken<'a>], found: Vec<Found>) {
        /// The rests are placed by the nominal trap, whose electrodes are this far off.
        const PLACE_DOUBT: f64 = 0.03;
        let mut log = ZeroLog { place_doubt: PLACE_DOUBT, ..ZeroLog::new(known.clone()) };
        let (mut crossings, mut visit) = (Vec::new(), None);
        for (scan, found) in taken.iter().zip(found) {
            match found {
                Found::Line(time, line) => {
                    if visit.is_none_or(|(waveform, _)| waveform != scan.waveform) {
                        visit = Some((scan.waveform, scan.during.1));
                        self.visits.push(Visit { electrodes: &scan.played.electrodes, lines: Vec::new() });
                    }
                    let place = scan.played.electrodes.nominal_position(time) - nominal.beam.centre();
                    log.lines.extend(visit.map(|(_, seconds)| LoggedLine { seconds, place, line }));
                    self.visits.iter_mut().last().into_iter().for_each(|visit| visit.lines.push((time, line)));
                }
                Found::Crossing(fit) => crossings.push((scan, *fit)),
                Found::Unusable(why) => {
                    self.warnings.push(format!("Scan {} of {run} was left out. {why}", scan.number))
                }
            }
        }
        if log.lines.is_empty() && !crossings.is_empty() {
            self.warnings.push(format!(
                "{run} has no resting ion, so its zero of detuning and its light shift are taken to be the nominal ones. An error in those is taken for one of the electrodes, and is in no error bar here."
            ));
        }
        let (first, last) = extent(log.lines.iter().map(|logged| logged.seconds));
        let least_diffusion =
            mean(crossings.iter().map(|(scan, fit)| fit.nuisances.diffusion(scan.during.1 - scan.during.0)));
        self.diffusions.extend((last > first || least_diffusion > 0.0).then(|| log.diffusion(least_diffusion)));
        self.crossings.extend(crossings.into_iter().map(|(scan, fit)| Crossing {
            name: format!("{run}, scan {}", scan.number),
            electrodes: &scan.played.electrodes,
            offsets: log.offsets(scan.during, least_diffusion),
            seconds: scan.during.1 - scan.during.0,
            fit,
        }));
    }
}

fn length(row: &Row) -> f64 {
    row.setting.time - row.setting.start
}

fn has_equal_probes(scan: &Measurements) -> bool {
    let (shortest, longest) = extent(scan.rows().iter().map(length).filter(|&length| length > 0.0));
    longest - shortest < EQUAL_LENGTHS * longest
}

/// The rows that lie between two tests that saw the ion, and the shots that each dark spell lasted.
///
/// A test is a run of rows of zero length. An analogue signal has no known level to judge one by.
fn without_dark_spells(scan: &Measurements) -> (Measurements, Vec<f64>) {
    let (rows, all) = (scan.rows(), (0..scan.rows().len()).collect::<Vec<_>>());
    let is_bright = |test: &mut dyn Iterator<Item = &usize>| {
        let mut shots = 0;
        let judged = test.take_while(|&&row| {
            let is_needed = shots < TEST_SHOTS;
            shots = shots.saturating_add(rows[row].setting.shots);
            is_needed
        });
        scan.is_analogue() || mean(judged.map(|&row| rows[row].value())) >= 0.5
    };
    let is_a_test = |row: usize| length(&rows[row]) == 0.0;
    let parts: Vec<&[usize]> = all.chunk_by(|&a, &b| is_a_test(a) == is_a_test(b)).collect();
    let is_kept = |index: &usize| match parts[*index] {
        test if is_a_test(test[0]) => is_bright(&mut test.iter()) && is_bright(&mut test.iter().rev()),
        _ => {
            let before = index.checked_sub(1).is_none_or(|before| is_bright(&mut parts[before].iter().rev()));
            before && parts.get(index + 1).is_none_or(|after| is_bright(&mut after.iter()))
        }
    };
    let indices: Vec<usize> = (0..parts.len()).collect();
    let (mut kept, mut spells) = (Vec::new(), Vec::new());
    for stretch in indices.chunk_by(|a, b| is_kept(a) == is_kept(b)) {
        let its_rows = stretch.iter().flat_map(|&part| parts[part]).copied();
        if is_kept(&stretch[0]) {
            kept.extend(its_rows);
        } else if its_rows.clone().filter(|&row| is_a_test(row) && rows[row].value() < 0.5).count() > 1 {
            spells.push(its_rows.map(|row| f64::from(rows[row].setting.shots)).sum());
        }
    }
    (scan.select(&kept), spells)
}

impl Taken<'_> {
    /// When the light is switched on and off.
    fn edges(&self) -> impl Iterator<Item = f64> {
        let driven = self.rows.rows().iter().filter(|row| length(row) > 0.0);
        driven.flat_map(|row| [row.setting.start, row.setting.time])
    }

    fn is_at_rest(&self, nominal: &Apparatus) -> bool {
        let (first, last) = extent(self.edges());
        let places = linspace(first, last, 9).into_iter().map(|time| self.played.electrodes.nominal_position(time));
        last < first || {
            let (low, high) = extent(places);
            high - low < AT_REST * nominal.beam.axial_radius()
        }
    }

    /// A grid has few detunings, and the planner gives nearly every row its own.
    fn is_planned(&self) -> bool {
        let rows = self.rows.rows();
        !self.rows.is_analogue() && distinct(rows.iter().map(|row| row.setting.detuning)).len() > rows.len() / 4
    }
}

/// Fits the scans of one run in their order, each from where the last left off, just as the run itself did.
struct Follower<'a> {
    nominal: &'a Apparatus,
    /// The times in which any of them has its light on.
    span: (f64, f64),
    time_step: f64,
    last: Option<Followed>,
    /// The modulator's, as the last planned scan showed it.
    rise: f64,
}

/// A planned scan that could be fitted.
struct Followed {
    expected: Expectation,
    tracker: Tracker,
    fitted: Curves,
}

impl Follower<'_> {
    fn fit(&mut self, scan: &Taken) -> Found {
        let (first, last) = extent(scan.edges());
        if last < first {
            return Found::Unusable("Its ion was dark.".into());
        } else if scan.is_at_rest(self.nominal) {
            let no_line = || Found::Unusable("Its resting ion shows no line.".into());
            return fit_rest(scan.rows.rows(), self.rise).map_or_else(no_line, |line| Found::Line(last, line));
        }
        let fit = if has_equal_probes(&scan.rows) {
            let PulseFit { assessment, curves, nuisances, .. } = fit_pulse(&scan.rows, &Default::default());
            HamiltonianFit { assessment, curves, nuisances, ..Default::default() }
        } else if scan.is_planned() {
            self.follow(scan)
        } else {
            fit_from(&scan.rows, &HamiltonianOptions::default(), None)
        };
        if is_usable(&fit) { Found::Crossing(Box::new(fit)) } else { Found::Unusable(fit.assessment.reason) }
    }

    fn follow(&mut self, Taken { played, rows, .. }: &Taken) -> HamiltonianFit {
        let expected = Expectation::of_transport(self.nominal, &played.waveform, &played.electrodes.wells, self.span)
            .on_a_grid(self.time_step);
        let carried = self.last.as_ref().and_then(|last| {
            let change = |time: f64| expected.resonance_at(time) - last.expected.resonance_at(time);
            let mut tracker = Tracker::new(last.tracker.carry(&last.fitted, change))?;
            tracker.catch_up(rows);
            tracker.recover(&expected, rows);
            Some(tracker)
        });
        let tracker = carried.or_else(|| Tracker::afresh(&expected, rows));
        let rows = tracker.as_ref().map_or_else(|| rows.clone(), |tracker| tracker.in_its_window(rows));
        let fit = fit_from(&rows, &HamiltonianOptions::default(), tracker.as_ref());
        if let Some(tracker) = tracker.filter(|_| is_usable(&fit)) {
            self.rise = fit.rise();
            self.last = Some(Followed { expected, tracker, fitted: fit.curves.clone() });
        }
        fit
    }
}

fn is_usable(fit: &HamiltonianFit) -> bool {
    /// Fewer observable times make no curve.
    const FEWEST_TIMES: usize = 4;
    fit.assessment.verdict != Verdict::Undetermined
        && fit.curves.observable.iter().filter(|seen| **seen).count() >= FEWEST_TIMES
}

impl Crossing<'_> {
    /// Its curves, with only the Doppler shift in the resonance.
    pub fn doppler(&self) -> Curves {
        self.offsets.taken_from(&self.fit.curves)
    }

    /// The mean resonance in the beam, in rad/µs.
    pub fn mean_resonance(&self) -> f64 {
        let curves = &self.fit.curves;
        TAU * mean(curves.in_the_beam(crate::IN_THE_BEAM).into_iter().map(|index| curves.resonance_mhz[index]))
    }
}
