//! A first look at the data, which gives every scale that the search needs. No model is fitted here.

use super::scan::{Point, SHORTEST_ROWS, Scan, is_transverse};
use super::tracker::Expectation;
use crate::nuisance::Scales;
use crate::rabi::Guess;
use crate::series::{distinct, mean, quantile, rms};

/// A row is polar if its undriven value is further than this from ½.
const POLAR_CONTRAST: f64 = 0.4;
/// Polar rows are the easiest to read, so they alone are used if there is one in this many.
const ROWS_PER_POLAR_ROW: usize = 20;
/// Fewer rows than this show no onset.
const FEWEST_ROWS: usize = 8;
/// The rows are split into about this many runs, of which this share is taken to be far from resonance.
const BASELINE_RUNS: usize = 64;
const QUIETEST_RUNS: f64 = 0.15;
/// The noise to which cells are averaged: first for a full flop, and then for losses three and nine times fainter.
const CELL_NOISES: [f64; 3] = [0.07, 0.025, 0.008];
/// If none of those shows a signal, as with very few shots, this many neighbouring detunings are averaged too.
const MERGED_DETUNINGS: [usize; 3] = [1, 3, 6];
/// Among 10⁴ cells of pure noise, one this far out comes once in 5000 scans.
const SIGNAL_SIGMAS: f64 = 5.5;
/// Once there is a signal, its onset needs a little less.
const ONSET_SIGMAS: f64 = 4.5;
/// The onset is at this share of the deepest loss, where the first flop is steepest, and well before that turns over.
const ONSET_SHARE: f64 = 0.55;
const HIGHEST_ONSET: f64 = 0.4;
/// A larger baseline is not the readout's alone.
const WORST_READOUT: f64 = 0.3;
/// Near a whole loss the area is too sensitive to noise.
const LARGEST_LOSS: f64 = 0.95;
/// The readout error to start from where no row shows it.
const USUAL_READOUT: f64 = 0.01;
/// The area to start from, in radians, where the fit must begin before the drive is seen.
const AREA_BEFORE_THE_ONSET: f64 = 0.5;
/// The shortest rise that is believed, as a share of the scan.
const FASTEST_RISE: f64 = 1e-3;
/// The dynamics begin this many rise times before the onset, and a Gaussian passage lasts at least this many after it.
const RISES_BEFORE: f64 = 2.0;
const RISES_AFTER: f64 = 6.0;
/// The window goes this share of its length further each way, for the beam's wings.
const WINDOW_MARGIN: f64 = 0.3;
/// An edge of the scan within this many margins is taken in, so that no sliver of an interval is left.
const NEAR_AN_EDGE: f64 = 1.5;
/// With nothing to go by, the fit starts on one part in this many of the scan.
const BLIND_PARTS: f64 = 12.0;
/// A spline needs the first to follow a passage. The second keeps a fit within seconds.
const INTERVALS: (usize, usize) = (8, 160);
/// A weak drive's line is about this phase over the window wide, since the beam fills a third of that.
const FOURIER_WIDTH: f64 = 20.0;
/// A search can follow a line that has this many detunings within its width.
const DETUNINGS_ON_THE_LINE: usize = 4;
/// The drive has been on for at least this share of a rise time at the onset.
const SHORTEST_DRIVE: f64 = 0.1;

/// Where the qubit first does something, and for how long.
#[derive(Clone, Debug)]
pub(super) struct InitialEstimates {
    /// When some detuning has first lost about half of what it will.
    pub onset: f64,
    /// When that row's drive was switched on.
    pub onset_start: f64,
    /// That detuning.
    pub detuning: f64,
    /// The pulse area that explains that loss.
    pub area: f64,
    /// The time in which the area grew by a factor of e.
    pub rise: f64,
    /// From before the first dynamics to after the last.
    pub window: (f64, f64),
    /// The chance of misreading an undisturbed qubit.
    pub readout_error: f64,
    /// Whether the drive is known to be steady up to the onset, which may then be many cycles in.
    pub is_steady: bool,
}

/// The mean loss of a few neighbouring rows at one detuning.
#[derive(Clone, Copy, Debug)]
struct Cell {
    time: f64,
    start: f64,
    detuning: f64,
    loss: f64,
    noise: f64,
}

/// The value that the row would have with no drive, if that does not depend on the resonance.
fn undriven(scan: &Scan, point: &Point) -> Option<f64> {
    let [prep, basis] = scan.directions(point);
    (!is_transverse(prep) || !is_transverse(basis)).then_some(0.5 + 0.5 * prep[2] * basis[2])
}

/// The rows whose undriven value is known, so that a departure from it shows the drive.
struct Telling<'a> {
    scan: &'a Scan,
    rows: Vec<&'a Point>,
    /// Whether they start and end near a pole. The drive can then only take population away.
    are_polar: bool,
}

/// Where a loss first passes the level that counts.
struct Onset {
    cell: Cell,
    /// The last time before it at which that detuning had lost under a quarter as much.
    quiet: f64,
}

impl<'a> Telling<'a> {
    fn new(scan: &'a Scan) -> Self {
        let is_polar = |point: &&Point| undriven(scan, point).is_some_and(|value| (value - 0.5).abs() > POLAR_CONTRAST);
        let polar: Vec<&Point> = scan.points.iter().filter(is_polar).collect();
        if polar.len() * ROWS_PER_POLAR_ROW >= scan.points.len() {
            return Self { scan, rows: polar, are_polar: true };
        }
        Self {
            scan,
            rows: scan.points.iter().filter(|point| undriven(scan, point).is_some()).collect(),
            are_polar: false,
        }
    }

    fn departure(&self, point: &Point) -> f64 {
        let undriven = undriven(self.scan, point).unwrap_or(0.5);
        let difference = undriven - point.datum.value;
        if self.are_polar { difference * (undriven - 0.5).signum() } else { difference.abs() }
    }

    /// The departure with no drive, which is the readout's error: that of the shortest rows, or of the quietest.
    fn baseline(&self) -> f64 {
        let duration = |point: &&Point| point.setting.time - point.setting.start;
        let shortest = quantile(self.rows.iter().map(duration), SHORTEST_ROWS);
        let short_rows = self.rows.iter().filter(|point| duration(point) <= shortest);
        // Runs of rows, because a single row of a few shots has a median of zero.
        let runs = self.rows.chunks(1 + self.rows.len() / BASELINE_RUNS);
        let quiet = quantile(runs.map(|run| mean(run.iter().map(|point| self.departure(point)))), QUIETEST_RUNS);
        mean(short_rows.map(|point| self.departure(point))).min(quiet)
    }

    fn onset(&self, baseline: f64, merges: &[usize]) -> Option<Onset> {
        // A faint signal shows only in longer averages, which blur a strong one.
        let mut averages = merges.iter().flat_map(|&merged| CELL_NOISES.map(|noise| Averaging { noise, merged }));
        let (columns, deepest) = averages.find_map(|averaging| {
            let columns = columns(self.rows.clone(), |point| self.departure(point) - baseline, baseline, averaging);
            let significant = columns.iter().flatten().filter(|cell| cell.loss > SIGNAL_SIGMAS * cell.noise);
            let deepest = significant.map(|cell| cell.loss - cell.noise).reduce(f64::max)?;
            Some((columns, deepest))
        })?;
        let level = (ONSET_SHARE * deepest).min(HIGHEST_ONSET);
        let onset_in = |column: &Vec<Cell>| {
            let index = column.iter().position(|cell| cell.loss > level.max(ONSET_SIGMAS * cell.noise))?;
            let cell = column[index];
            let quiet = column[..index].iter().rfind(|earlier| earlier.loss < cell.loss / 4.0);
            Some(Onset { cell, quiet: quiet.map_or(cell.start, |earlier| earlier.time) })
        };
        // The earliest, and of those the deepest.
        columns
            .iter()
            .filter_map(onset_in)
            .min_by(|a, b| a.cell.time.total_cmp(&b.cell.time).then(b.cell.loss.total_cmp(&a.cell.loss)))
    }

    /// The pulse area θ that gives this `loss`: sin²(θ/2) from a pole, and ½·sin θ to or from the equator.
    fn area(&self, loss: f64, baseline: f64) -> f64 {
        let contrast = 1.0 - 2.0 * baseline.clamp(0.0, WORST_READOUT);
        let share = (loss / contrast).min(LARGEST_LOSS);
        if self.are_polar { 2.0 * share.sqrt().asin() } else { (2.0 * share).min(1.0).asin() }
    }
}

/// From well before the `onset` until the populations are steady, within the scan.
fn window_around(scan: &Scan, onset: f64, rise: f64) -> (f64, f64) {
    let first = onset - RISES_BEFORE * rise;
    let last = last_change(scan).max(onset + RISES_AFTER * rise);
    let margin = WINDOW_MARGIN * (last - first);
    let widen = |from: f64, edge: f64, side: f64| {
        if side * (edge - from) < NEAR_AN_EDGE * margin { edge } else { from + side * margin }
    };
    (widen(first, scan.span.0, -1.0), widen(last, scan.span.1, 1.0))
}

impl InitialEstimates {
    /// `None` if no row departs from an undriven qubit by more than noise.
    pub fn new(scan: &Scan) -> Option<Self> {
        let telling = Telling::new(scan);
        if telling.rows.len() < FEWEST_ROWS {
            return Some(Self::blind(scan));
        }
        let baseline = telling.baseline();
        let Onset { cell, quiet } =
            telling.onset(baseline, if scan.is_scattered() { &MERGED_DETUNINGS[..1] } else { &MERGED_DETUNINGS })?;
        // Free precession shows the resonance from the very start, and must be followed from there.
        let precesses = scan.points.iter().any(|point| undriven(scan, point).is_none());
        if precesses && Self::blind(scan).onset < cell.time {
            return Some(Self { area: AREA_BEFORE_THE_ONSET, detuning: cell.detuning, ..Self::blind(scan) });
        }
        // A small loss goes as the area squared, so the area has doubled since it was a quarter.
        let rise = ((cell.time - quiet) / std::f64::consts::LN_2).max(FASTEST_RISE * (scan.span.1 - scan.span.0));
        Some(Self {
            onset: cell.time,
            onset_start: cell.start,
            detuning: cell.detuning,
            area: telling.area(cell.loss, baseline),
            rise,
            window: if scan.sees_phase { scan.span } else { window_around(scan, cell.time, rise) },
            readout_error: if telling.are_polar { baseline } else { USUAL_READOUT },
            is_steady: false,
        })
    }

    /// The estimates from a `sample` of a grid's detunings. `None` too if they are too far apart for the line.
    pub fn if_resolved(sample: &Scan) -> Option<Self> {
        let detunings = distinct(sample.points.iter().map(|point| point.setting.detuning));
        Self::new(sample).filter(|initial| {
            let half_width = initial.linewidth(initial.area / initial.rise) / 2.0;
            let on_the_line = detunings.iter().filter(|&detuning| (detuning - initial.detuning).abs() < half_width);
            on_the_line.count() >= DETUNINGS_ON_THE_LINE
        })
    }

    /// What a passage that is already known gives.
    pub fn of(passage: &Expectation, scan: &Scan) -> Self {
        let (onset, rise) = (passage.beam().0, passage.half_width() / 2.0);
        let window = (passage.window().0.max(scan.span.0), passage.window().1.min(scan.span.1));
        Self {
            onset,
            onset_start: window.0,
            detuning: passage.resonance_at(onset) - scan.centre,
            area: passage.peak_rabi() / RISES_AFTER * rise,
            rise,
            window: if window.1 > window.0 { window } else { scan.span },
            readout_error: USUAL_READOUT,
            is_steady: false,
        }
    }

    /// For a drive that is `steady` from the first switch-on up to `horizon`.
    pub fn steady(steady: Guess, horizon: f64, scan: &Scan, readout_error: f64) -> Self {
        let driven = horizon - scan.span.0;
        Self {
            onset: horizon,
            onset_start: scan.span.0,
            detuning: steady.resonance - scan.centre,
            area: steady.rabi * driven,
            rise: driven,
            window: scan.span,
            readout_error,
            is_steady: true,
        }
    }

    /// For data that precess freely with or without a drive.
    fn blind(scan: &Scan) -> Self {
        let rise = (scan.span.1 - scan.span.0) / BLIND_PARTS;
        Self {
            onset: scan.span.0 + rise,
            onset_start: scan.span.0,
            detuning: 0.0,
            area: 1.0,
            rise,
            window: scan.span,
            readout_error: USUAL_READOUT,
            is_steady: false,
        }
    }

    /// The most spline intervals over the window. Detail between two switch-off times would only fit their errors.
    pub fn most_intervals(&self, scan: &Scan) -> usize {
        scan.times
            .iter()
            .filter(|time| (self.window.0..=self.window.1).contains(time))
            .count()
            .clamp(INTERVALS.0, INTERVALS.1)
    }

    /// The width of the line, for a drive with this peak.
    pub fn linewidth(&self, peak_rabi: f64) -> f64 {
        peak_rabi.max(FOURIER_WIDTH / (self.window.1 - self.window.0))
    }

    pub fn scales(&self, scan: &Scan, peak_rabi: f64) -> Scales {
        Scales { linewidth: self.linewidth(peak_rabi), half_width: scan.half_width() }
    }

    /// The Rabi frequency at the onset, roughly.
    pub fn rabi(&self) -> f64 {
        self.area / self.rise.min(self.driven())
    }

    /// How long the drive had been on at the onset.
    pub fn driven(&self) -> f64 {
        (self.onset - self.onset_start).max(SHORTEST_DRIVE * self.rise)
    }
}

/// The noise to which cells are averaged along time, and how many detunings each spans.
#[derive(Clone, Copy)]
struct Averaging {
    noise: f64,
    merged: usize,
}

/// Groups the rows by detuning, and averages along time until the noise is small enough to see a loss.
fn columns(mut rows: Vec<&Point>, loss: impl Fn(&Point) -> f64, baseline: f64, averaging: Averaging) -> Vec<Vec<Cell>> {
    /// More would only resolve the same line more often.
    const MOST_COLUMNS: usize = 400;
    /// However noisy the rows, a column keeps about this many cells, or it would show no onset.
    const FEWEST_CELLS: usize = 10;
    rows.sort_by(|a, b| a.setting.detuning.total_cmp(&b.setting.detuning));
    let least = (rows.len() / MOST_COLUMNS).max((rows.len() as f64).sqrt() as usize / 2).max(1);
    let mut groups: Vec<Vec<&Point>> = Vec::new();
    for same in rows.chunk_by(|a, b| a.setting.detuning == b.setting.detuning) {
        match groups.last_mut() {
            // Only detunings that are measured once or twice are pooled with their neighbours.
            Some(group) if group.len() < least && same.len() < 3 => group.extend(same),
            _ => groups.push(same.to_vec()),
        }
    }
    let column = |mut group: Vec<&Point>| {
        group.sort_by(|a, b| a.setting.time.total_cmp(&b.setting.time));
        let worst = mean(group.iter().map(|point| point.datum.variance(0.5)));
        let pooled = ((worst / averaging.noise.powi(2)).ceil() as usize).clamp(1, 1 + group.len() / FEWEST_CELLS);
        let cell = |run: &[&Point]| {
            let (middle, loss) = (run[run.len() / 2].setting, mean(run.iter().map(|point| loss(point))));
            let variance = mean(run.iter().map(|point| point.datum.safe_variance((baseline + loss / 2.0).min(0.5))));
            Cell {
                time: middle.time,
                start: middle.start,
                detuning: middle.detuning,
                loss,
                noise: (variance / run.len() as f64).sqrt(),
            }
        };
        group.windows(pooled).step_by(1 + pooled / 4).map(cell).collect()
    };
    groups.chunks(averaging.merged).map(<[_]>::concat).map(column).collect()
}

/// The last time at which the populations still differ from their final values.
fn last_change(scan: &Scan) -> f64 {
    const BINS: usize = 60;
    /// The final values are the means over this last share of the scan.
    const TAIL: f64 = 0.12;
    /// A bin differs if its excess variance is this share of the largest, and this many errors beyond that.
    const LEAST_EXCESS: f64 = 0.01;
    const SIGMAS: f64 = 4.0;
    let (begin, end) = scan.span;
    let settled = end - TAIL * (end - begin);
    let mut bins = vec![Vec::new(); BINS];
    let mut noise = Vec::new();
    let mut covered = 0;
    for track in scan.points.chunk_by(|a, b| a.track == b.track) {
        let tail = &track[track.partition_point(|point| point.setting.time < settled)..];
        if tail.len() < 2 {
            continue;
        }
        covered += track.len();
        let last = mean(tail.iter().map(|point| point.datum.value));
        for point in track {
            let variance = point.datum.variance(last);
            bins[(((point.setting.time - begin) / (end - begin) * BINS as f64) as usize).min(BINS - 1)]
                .push((point.datum.value - last).powi(2) - variance * (1.0 + 1.0 / tail.len() as f64));
            noise.push(variance);
        }
    }
    if covered * 2 < scan.points.len() {
        return end;
    }
    let (excess, noise): (Vec<f64>, f64) =
        (bins.iter().map(|bin| mean(bin.iter().copied())).collect(), 2.0 * rms(noise));
    let largest = excess.iter().copied().fold(0.0, f64::max);
    let differs =
        |bin: &usize| excess[*bin] > LEAST_EXCESS * largest + SIGMAS * noise / (bins[*bin].len().max(1) as f64).sqrt();
    (0..BINS).rfind(differs).map_or(end, |bin| begin + (end - begin) * (bin + 1) as f64 / BINS as f64)
}
