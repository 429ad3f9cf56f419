//! Each recorded scan on its own: a crossing of the beam, or the line of a resting ion.

use super::{Electrodes, RecordedRun};
use crate::hamiltonian::fit_from;
use crate::series::{extent, mean};
use crate::{
    Curves, HamiltonianFit, HamiltonianOptions, Offsets, RestLine, Tracker, Verdict, ZeroLog, fit_pulse, fit_rest,
};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Measurements, Row, Usage};
use rayon::prelude::*;
use std::f64::consts::TAU;

/// An ion rests if it moves by less than this share of the beam's radius during all of a scan's pulses.
const AT_REST: f64 = 0.01;
/// A test of the ion is judged on about this many shots.
const TEST_SHOTS: u32 = 16;
/// A scan of pulses whose lengths differ by less than this share is one of equal probes.
const EQUAL_LENGTHS: f64 = 1e-3;
/// A search for the ion has under this share of the shots of the scan that follows it, and adds nothing to that.
const ONLY_A_SEARCH: f64 = 0.5;
/// Two fits of one scan whose reduced χ² differ by less than this are as good as each other.
const SAME_MISFIT: f64 = 0.02;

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
    electrodes: &'a Electrodes,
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
        let found: Vec<Found> = taken.par_iter().map(|scan| scan.fit(nominal)).collect();
        fitted.add(known, &run.name, &taken, found);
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
                    taken.push(Taken { number, waveform, electrodes: &played.electrodes, rows, during });
                }
                number += 1;
            }
        }
        self.seconds += run.timing.seconds(usage);
        taken
    }

    fn add(&mut self, known: &Offsets, run: &str, taken: &[Taken<'a>], found: Vec<Found>) {
        let mut log = ZeroLog::new(known.clone());
        let (mut crossings, mut visit) = (Vec::new(), None);
        for (scan, found) in taken.iter().zip(found) {
            match found {
                Found::Line(time, line) => {
                    if visit.is_none_or(|(waveform, _)| waveform != scan.waveform) {
                        visit = Some((scan.waveform, scan.during.1));
                        self.visits.push(Visit { electrodes: scan.electrodes, lines: Vec::new() });
                    }
                    log.lines.extend(visit.map(|(_, seconds)| (seconds, line)));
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
        let (first, last) = extent(log.lines.iter().map(|(seconds, _)| *seconds));
        let least_diffusion =
            mean(crossings.iter().map(|(scan, fit)| fit.nuisances.diffusion(scan.during.1 - scan.during.0)));
        self.diffusions.extend((last > first || least_diffusion > 0.0).then(|| log.diffusion(least_diffusion)));
        self.crossings.extend(crossings.into_iter().map(|(scan, fit)| Crossing {
            name: format!("{run}, scan {}", scan.number),
            electrodes: scan.electrodes,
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
    fn fit(&self, nominal: &Apparatus) -> Found {
        let driven = self.rows.rows().iter().filter(|row| length(row) > 0.0);
        let (first, last) = extent(driven.flat_map(|row| [row.setting.start, row.setting.time]));
        if last < first {
            return Found::Unusable("Its ion was dark.".into());
        }
        let (low, high) = extent(
            crate::series::linspace(first, last, 9).into_iter().map(|time| self.electrodes.nominal_position(time)),
        );
        if high - low < AT_REST * nominal.beam.axial_radius() {
            let no_line = || Found::Unusable("Its resting ion shows no line.".into());
            return fit_rest(self.rows.rows()).map_or_else(no_line, |line| Found::Line(last, line));
        }
        let fit = self.fit_the_crossing();
        if is_usable(&fit) { Found::Crossing(Box::new(fit)) } else { Found::Unusable(fit.assessment.reason) }
    }

    fn fit_the_crossing(&self) -> HamiltonianFit {
        if has_equal_probes(&self.rows) {
            let fit = fit_pulse(&self.rows, &Default::default());
            return HamiltonianFit {
                assessment: fit.assessment,
                curves: fit.curves,
                nuisances: fit.nuisances,
                ..Default::default()
            };
        }
        let options = HamiltonianOptions::default();
        let is_planned = crate::series::distinct(self.rows.rows().iter().map(|row| row.setting.detuning)).len()
            > self.rows.rows().len() / 2;
        let plain = fit_from(&self.rows, &options, None);
        // From a tracker the fit keeps every nuisance, so that scans too short to show one can do so together. It has
        // no probe pulses to start from if the scan followed another, and may then end on an alias.
        let tracker = (is_planned && !self.rows.is_analogue()).then(|| Tracker::unaided(&self.rows)).flatten();
        let tracked = tracker.map(|tracker| fit_from(&self.rows, &options, Some(&tracker)));
        let is_no_worse = |tracked: &HamiltonianFit| {
            !is_usable(&plain) || tracked.assessment.chi2_reduced < plain.assessment.chi2_reduced + SAME_MISFIT
        };
        tracked.filter(is_usable).filter(is_no_worse).unwrap_or(plain)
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
