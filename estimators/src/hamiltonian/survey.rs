//! A first look at the data, which gives every scale that the search needs. No model is fitted here.

use super::scan::{Point, Scan, is_transverse};
use crate::nuisance::Scales;
use crate::series::{mean, quantile, rms};

/// Where the qubit first does something, and for how long.
#[derive(Clone, Debug)]
pub(super) struct Survey {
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
fn undriven(point: &Point) -> Option<f64> {
    let (prep, basis) = (point.setting.prep, point.setting.basis);
    (!is_transverse(prep) || !is_transverse(basis)).then_some(0.5 + 0.5 * prep[2] * basis[2])
}

impl Survey {
    /// `None` if no row departs from an undriven qubit by more than noise.
    pub fn new(scan: &Scan) -> Option<Self> {
        let polar: Vec<&Point> =
            scan.points.iter().filter(|point| undriven(point).is_some_and(|value| (value - 0.5).abs() > 0.4)).collect();
        let has_polar = polar.len() * 20 >= scan.points.len();
        let rows =
            if has_polar { polar } else { scan.points.iter().filter(|point| undriven(point).is_some()).collect() };
        if rows.len() < 8 {
            return Some(Self::blind(scan));
        }
        let departure = |point: &Point| {
            let undriven = undriven(point).unwrap_or(0.5);
            if has_polar {
                (undriven - point.datum.value) * (undriven - 0.5).signum()
            } else {
                (undriven - point.datum.value).abs()
            }
        };
        let duration = |point: &Point| point.setting.time - point.setting.start;
        let shortest = quantile(rows.iter().map(|point| duration(point)), 0.04);
        let early = mean(rows.iter().filter(|point| duration(point) <= shortest).map(|point| departure(point)));
        // Runs of rows, because a single row of a few shots has a median of zero.
        let usual =
            quantile(rows.chunks(1 + rows.len() / 64).map(|run| mean(run.iter().map(|point| departure(point)))), 0.15);
        let baseline = early.min(usual);

        // A faint signal shows only in longer averages, which blur a strong one.
        let (columns, deepest) = [0.07, 0.025, 0.008].into_iter().find_map(|noise| {
            let columns = columns(rows.clone(), |point| departure(point) - baseline, baseline, noise);
            let significant = columns.iter().flatten().filter(|cell| cell.loss > 5.5 * cell.noise);
            let deepest = significant.map(|cell| cell.loss - cell.noise).reduce(f64::max)?;
            Some((columns, deepest))
        })?;
        let level = (0.55 * deepest).min(0.4);
        let is_past = |cell: &Cell| cell.loss > level.max(4.5 * cell.noise);
        let firsts = columns.iter().filter_map(|column| Some((column, column.iter().position(is_past)?)));
        let order = |(column, index): &(&Vec<Cell>, usize)| [column[*index].time, -column[*index].loss];
        let (column, index) =
            firsts.min_by(|a, b| order(a).partial_cmp(&order(b)).unwrap_or(std::cmp::Ordering::Equal))?;

        let cell = column[index];
        let quiet = column[..index]
            .iter()
            .rev()
            .find(|earlier| earlier.loss < cell.loss / 4.0)
            .map_or(cell.start, |earlier| earlier.time);
        let rise = ((cell.time - quiet) / std::f64::consts::LN_2).max(1e-3 * (scan.span.1 - scan.span.0));
        let share = (cell.loss / (1.0 - 2.0 * baseline.clamp(0.0, 0.3))).min(0.95);
        let area = if has_polar { 2.0 * share.sqrt().asin() } else { (2.0 * share).min(1.0).asin() };
        let (first, last) = (cell.time - 2.0 * rise, last_change(scan).max(cell.time + 6.0 * rise));
        let margin = 0.3 * (last - first);
        // An edge that is nearly reached is taken in, so that no sliver of an interval is left.
        let widen =
            |from: f64, to: f64, sign: f64| if sign * (to - from) < 1.5 * margin { to } else { from + sign * margin };
        let window = (widen(first, scan.span.0, -1.0), widen(last, scan.span.1, 1.0));
        if scan.points.iter().any(|point| undriven(point).is_none()) {
            // Free precession shows the resonance from the very start, and must be followed from there.
            let blind = Self::blind(scan);
            if blind.onset < cell.time {
                return Some(Self { area: 0.5, detuning: cell.detuning, ..blind });
            }
        }
        let window = if scan.sees_phase { scan.span } else { window };
        Some(Self {
            onset: cell.time,
            onset_start: cell.start,
            detuning: cell.detuning,
            area,
            rise,
            window,
            readout_error: if has_polar { baseline } else { 0.01 },
        })
    }

    /// For data that precess freely with or without a drive.
    fn blind(scan: &Scan) -> Self {
        let rise = (scan.span.1 - scan.span.0) / 12.0;
        Self {
            onset: scan.span.0 + rise,
            onset_start: scan.span.0,
            detuning: 0.0,
            area: 1.0,
            rise,
            window: scan.span,
            readout_error: 0.01,
        }
    }

    /// The most spline intervals over the window. Detail between two switch-off times would only fit their errors.
    pub fn most_intervals(&self, scan: &Scan) -> usize {
        scan.times.iter().filter(|time| (self.window.0..=self.window.1).contains(time)).count().clamp(8, 160)
    }

    /// The width of the line, for a drive with this peak.
    pub fn linewidth(&self, peak_rabi: f64) -> f64 {
        peak_rabi.max(20.0 / (self.window.1 - self.window.0))
    }

    pub fn scales(&self, scan: &Scan, peak_rabi: f64) -> Scales {
        Scales { linewidth: self.linewidth(peak_rabi), half_width: scan.half_width() }
    }

    /// The Rabi frequency at the onset, roughly.
    pub fn rabi(&self) -> f64 {
        self.area / self.rise.min(self.onset - self.onset_start).max(0.1 * self.rise)
    }
}

/// Groups the rows by detuning, and averages along time until the noise is small enough to see a loss.
fn columns(mut rows: Vec<&Point>, loss: impl Fn(&Point) -> f64, baseline: f64, wanted_noise: f64) -> Vec<Vec<Cell>> {
    const MOST_COLUMNS: usize = 400;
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
        let pooled = ((worst / wanted_noise.powi(2)).ceil() as usize).clamp(1, 1 + group.len() / 10);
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
    groups.into_iter().map(column).collect()
}

/// The last time at which the populations still differ from their final values.
fn last_change(scan: &Scan) -> f64 {
    const BINS: usize = 60;
    let (begin, end) = scan.span;
    let settled = end - 0.12 * (end - begin);
    let (mut bins, mut noise, mut covered) = (vec![Vec::new(); BINS], Vec::new(), 0);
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
    let differs = |bin: &usize| excess[*bin] > 0.01 * largest + 4.0 * noise / (bins[*bin].len().max(1) as f64).sqrt();
    (0..BINS).rfind(differs).map_or(end, |bin| begin + (end - begin) * (bin + 1) as f64 / BINS as f64)
}
