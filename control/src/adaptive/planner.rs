//! The planner that chooses each setting for what it will tell.
//!
//! It finds the ion with probe pulses, follows it with a [`Tracker`], and takes longer windows as the curves become
//! known. Each batch keeps a share of settings that no model chose, which would expose a wrong one.

use super::candidates::{Drawer, Switching};
use super::choice::choose;
use crate::Planner;
use crate::velocimetry::{FAR, NEAR, Reach};
use iontwin_estimators::series::{largest, rms};
use iontwin_estimators::{Curves, Expectation, IN_THE_BEAM, LONGEST_RISE, Likely, Tracker};
use iontwin_lab::{Measurements, Setting};
use std::f64::consts::{FRAC_PI_2, TAU};

/// Where each batch of the search looks, and how many times more densely than the first. After these, there is no ion.
///
/// `None` is where the usual errors of the electrodes may put it, if the nominal model says.
const SEARCHES: [(Option<Reach>, f64); 6] =
    [(None, 1.5), (None, 3.0), (Some(NEAR), 2.0), (Some(FAR), 2.0), (Some(NEAR), 20.0), (Some(FAR), 8.0)];
/// A search's first batch has this many probes for each half-width of time and each line's width of detuning.
const PROBES_PER_CELL: f64 = 4.0;
/// That suits a line that is this deep. A fainter one takes more probes in proportion, up to this many times more.
const CLEAR_LINE: f64 = 0.5;
const FAINTEST_LINE: f64 = 10.0;
/// The probes of any of its batches number within this range.
const SEARCH_ROWS: (f64, f64) = (100.0, 3000.0);
/// Once the rows run out, each takes up to this many times its shots.
const MOST_SEARCH_SHOTS: f64 = 10.0;
/// The batches after the first also allow for a modulator's rise. Their probes share out these shares of the longest.
const SEARCHED_RISES: [f64; 3] = [0.0, 0.5, 1.0];
/// A second look, with this many probes near the first one's line, maps the resonance across the beam.
const MAPPING_ROWS: usize = 120;
/// Probes reach this many times a resonance's doubt from it.
const PROBED_DOUBTS: f64 = 1.5;

/// The rows of a batch. Enough to span every unknown, and few enough to choose quickly.
const ROWS: usize = 120;
/// A batch has at most this share of the shots before it, so that most are spent on good knowledge.
const GROWTH: f64 = 0.5;
/// The tracker allows for faults that a lab may not have, so the rows are first fitted at this many times the wanted
/// error bar.
const FIRST_FIT_AT: f64 = 1.5;
/// The last batch aims this much beyond what seems to be needed, to save another.
const OVERSHOOT: f64 = 1.05;
/// The error falls as this power of the shots.
const ERROR_PER_SHOTS: f64 = -0.5;
/// While the windows are still lengthening it falls as this one. That lasts until it is a few times what is wanted.
const EARLY_ERROR_PER_SHOTS: f64 = -1.5;
/// A batch is planned for an error this many times smaller than the present one, if the wanted one is further off.
const NEXT_FEW_BATCHES: f64 = 3.0;
/// The settings that a batch is chosen from. Half are neighbours of the last batch's.
const CANDIDATES: usize = 1600;
/// A window is at most this many times as long as the longest that was chosen before.
const LENGTHENING: f64 = 2.0;
/// Under a new waveform they start as long as the beam's half-width, unless a strong beam would then turn the qubit
/// through more than this many radians. Ω is known to 2% at best, so a longer one could not be predicted.
const CARRIED_AREA: f64 = 50.0;
/// The share of the rows that is drawn blindly, half of it probes; and the same while the model misses its rows.
const BLIND_SHARES: [f64; 2] = [0.12, 0.5];
/// If the model still misses them after this many batches, more would not help.
const MOST_UNEXPLAINED: usize = 4;
/// An error bar is not believed before this many planned batches, which may all have been blind to the same thing.
const FEWEST_BATCHES: usize = 3;

/// The RMS error bar of the resonance in the beam, in MHz. It is infinite if no beam is seen.
pub(crate) fn error_in_the_beam(curves: &Curves) -> f64 {
    let bright = curves.in_the_beam(IN_THE_BEAM);
    if bright.is_empty() { f64::INFINITY } else { rms(bright.into_iter().map(|index| curves.resonance_err_mhz[index])) }
}

/// What the shots must be multiplied by, if the error is `too_large_by` this factor.
fn shots_factor(too_large_by: f64) -> f64 {
    let late = too_large_by.min(NEXT_FEW_BATCHES);
    late.powf(-1.0 / ERROR_PER_SHOTS) * (too_large_by / late).powf(-1.0 / EARLY_ERROR_PER_SHOTS)
}

/// One batch of the search.
struct Look {
    times: (f64, f64),
    /// The resonance is looked for within `reach` of `centre` times the nominal one.
    centre: f64,
    reach: f64,
    rows: usize,
    shots: u32,
}

impl Look {
    fn new(nominal: &Expectation, (reach, density): (Option<Reach>, f64), shots_per_row: (u32, u32)) -> Self {
        let ((first, last), span, probe) = (nominal.beam(), nominal.span(), nominal.probe_length());
        let Reach { centre, half_width } = reach.unwrap_or(NEAR);
        let widest = half_width * nominal.mean_resonance().abs();
        let (times, reach) = match nominal.likely().filter(|_| reach.is_none()) {
            Some(Likely { lateness, reach, .. }) => {
                (((first - lateness).max(span.0), (last + lateness).min(span.1)), reach.min(widest))
            }
            None => (span, widest),
        };
        let lines = 1.0 + 2.0 * reach * probe / TAU;
        let cells = (times.1 - times.0) / nominal.half_width() * lines;
        let flipped = (nominal.peak_rabi() * probe / 2.0).min(FRAC_PI_2).sin().powi(2);
        let for_a_faint_line = (CLEAR_LINE / flipped).clamp(1.0, FAINTEST_LINE);
        let wanted = PROBES_PER_CELL * cells * for_a_faint_line * density;
        let rows = wanted.clamp(SEARCH_ROWS.0, SEARCH_ROWS.1);
        // A probe only has to tell a line from none, so it takes half the usual shots, unless the rows run out.
        let shots = f64::from(shots_per_row.0.div_ceil(2)) * (wanted / rows).clamp(1.0, MOST_SEARCH_SHOTS);
        Self { times, centre, reach, rows: rows as usize, shots: (shots as u32).min(shots_per_row.1) }
    }
}

/// The shots that finding the ion and mapping its line take, if the first look sees it.
pub(super) fn shots_to_find_the_ion(nominal: &Expectation, shots_per_row: (u32, u32)) -> f64 {
    let first = Look::new(nominal, SEARCHES[0], shots_per_row);
    first.rows as f64 * f64::from(first.shots) + MAPPING_ROWS as f64 * f64::from(shots_per_row.0)
}

/// The fewest shots of any waveform, in rows of this many.
pub(super) fn shots_to_be_believed(shots_per_row: u32) -> f64 {
    (FEWEST_BATCHES * ROWS) as f64 * f64::from(shots_per_row)
}

enum Stage {
    /// Looking for the ion, with this many batches behind it.
    Searching(usize),
    /// Looking closer at what it has sighted, after this many batches of searching.
    Mapping(Box<Expectation>, usize),
    Tracking(Box<Tracker>),
}

/// Where a measurement stands.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outlook {
    /// The error bar so far, in MHz.
    pub error: f64,
    /// The shots that the wanted one seems still to need.
    pub shots_needed: f64,
}

pub(crate) struct AdaptivePlanner<'a> {
    nominal: &'a Expectation,
    /// The error bar that is wanted of the resonance, in MHz, given the curves so far.
    wanted: &'a dyn Fn(&Curves) -> f64,
    stage: Stage,
    pub switching: Switching,
    /// The number of the next batch, in the whole run.
    pub batch: u64,
    /// The fewest and the most shots of a row.
    pub shots_per_row: (u32, u32),
    /// The most shots of the next batch.
    pub shots_left: f64,
    /// Once the rows have been fitted: the shots that the fit calls for, in place of what the tracker thinks.
    pub until: Option<f64>,
    pub outlook: Option<Outlook>,
    /// Whether the last batch had to leave out rows.
    pub is_cut_short: bool,
    /// The last batch's chosen settings, and the longest window so far.
    chosen: Vec<Setting>,
    longest: f64,
    /// The rows that it has taken in.
    rows: usize,
    planned_batches: usize,
    unexplained_batches: usize,
}

impl Planner for AdaptivePlanner<'_> {
    fn next_batch(&mut self, measured: &Measurements) -> Vec<Setting> {
        self.batch += 1;
        self.take_in(measured);
        if measured.rows().is_empty() && self.tracker().is_some_and(|carried| carried.curves().is_none()) {
            self.stage = Stage::Searching(0);
        }
        let mut batch = match &self.stage {
            // An analogue signal has no known levels to plan with.
            _ if measured.is_analogue() => Vec::new(),
            Stage::Searching(done) => self.search(*done),
            Stage::Mapping(sighted, _) => self.map(sighted),
            Stage::Tracking(_) => self.plan(measured.shots()).unwrap_or_default(),
        };
        let affordable = batch.first().map_or(0.0, |setting| self.shots_left / f64::from(setting.shots));
        self.is_cut_short = batch.len() > affordable as usize;
        batch.truncate(affordable as usize);
        batch
    }
}

impl<'a> AdaptivePlanner<'a> {
    /// `carried` is what an earlier waveform leads one to expect. Without it, the ion is searched for.
    pub fn new(
        nominal: &'a Expectation,
        carried: Option<Expectation>,
        wanted: &'a dyn Fn(&Curves) -> f64,
        shots_per_row: (u32, u32),
    ) -> Self {
        let tracker = carried.and_then(Tracker::new);
        Self {
            nominal,
            wanted,
            longest: match tracker {
                Some(_) => nominal.half_width().min(CARRIED_AREA / nominal.peak_rabi()),
                None => nominal.probe_length(),
            },
            stage: tracker.map_or(Stage::Searching(0), |tracker| Stage::Tracking(Box::new(tracker))),
            switching: Switching::default(),
            batch: 0,
            shots_per_row,
            shots_left: f64::INFINITY,
            until: None,
            outlook: None,
            is_cut_short: false,
            chosen: Vec::new(),
            rows: 0,
            planned_batches: 0,
            unexplained_batches: 0,
        }
    }

    /// `None` if the ion was never found.
    pub fn tracker(&self) -> Option<&Tracker> {
        if let Stage::Tracking(tracker) = &self.stage { Some(tracker) } else { None }
    }

    fn sight(&self, measured: &Measurements) -> Option<Expectation> {
        self.nominal.sighted(measured.rows(), self.nominal.probe_length())
    }

    fn drawer(&self, rise: f64, shots: u32) -> Drawer {
        let mut drawer = Drawer::new(self.nominal, self.switching, self.batch, shots);
        drawer.rise = rise.max(0.0);
        drawer
    }

    fn take_in(&mut self, measured: &Measurements) {
        if measured.rows().len() == self.rows || measured.is_analogue() {
            return;
        }
        self.rows = measured.rows().len();
        match &mut self.stage {
            Stage::Searching(done) => {
                let done = *done + 1;
                let closer = |sighted| Stage::Mapping(Box::new(sighted), done);
                self.stage = self.sight(measured).map_or(Stage::Searching(done), closer);
            }
            Stage::Mapping(_, done) => {
                let lost = Stage::Searching(*done);
                let tracker = Tracker::afresh(self.nominal, measured);
                self.stage = tracker.map_or(lost, |tracker| Stage::Tracking(Box::new(tracker)));
            }
            Stage::Tracking(tracker) => {
                tracker.update(measured);
                tracker.recover(self.nominal, measured);
            }
        }
        let is_unexplained = self.tracker().is_some_and(|tracker| !tracker.explains_the_rows());
        self.unexplained_batches = if is_unexplained { self.unexplained_batches + 1 } else { 0 };
    }

    fn search(&self, done: usize) -> Vec<Setting> {
        let beam = self.nominal.beam();
        let Some(&search) = SEARCHES.get(done) else { return Vec::new() };
        let Look { times, centre, reach, rows, shots } = Look::new(self.nominal, search, self.shots_per_row);
        let resonance = |time: f64| centre * self.nominal.resonance_at(time.clamp(beam.0, beam.1));
        let rises = &SEARCHED_RISES[..if done == 0 { 1 } else { SEARCHED_RISES.len() }];
        let mut drawer = self.drawer(0.0, shots);
        let with_a_rise = |share: &f64| {
            drawer.rise = share * LONGEST_RISE;
            drawer.probes(rows / rises.len(), times, resonance, |_| reach)
        };
        rises.iter().flat_map(with_a_rise).collect()
    }

    fn map(&self, sighted: &Expectation) -> Vec<Setting> {
        let reach = |time: f64| PROBED_DOUBTS * sighted.resonance_doubt_at(time);
        let mut drawer = self.drawer(sighted.rise(), self.shots_per_row.0);
        drawer.probes(MAPPING_ROWS, sighted.beam(), |time| sighted.resonance_at(time), reach)
    }

    /// The next batch after `spent` shots, or `None` if no more are needed or would help.
    fn plan(&mut self, spent: u64) -> Option<Vec<Setting>> {
        let Stage::Tracking(tracker) = &self.stage else { return None };
        let curves = tracker.curves()?;
        let (error, wanted) = (error_in_the_beam(&self.nominal.as_wanted(&curves)), (self.wanted)(&curves));
        let until = self.until.unwrap_or(spent as f64 * shots_factor(error / wanted / FIRST_FIT_AT));
        let shots_needed = (until - spent as f64).max(0.0);
        self.outlook = (spent > 0 && error.is_finite()).then_some(Outlook { error, shots_needed });
        let is_believed = self.planned_batches >= FEWEST_BATCHES && self.unexplained_batches != 1;

        // One batch that is missed gets a more careful one after it. Beyond that, it is for the final fit to judge.
        if (is_believed && error.is_finite() && shots_needed == 0.0) || self.unexplained_batches > MOST_UNEXPLAINED {
            return None;
        }

        let shots = (OVERSHOOT * shots_needed).min(GROWTH * spent as f64).min(self.shots_left);
        let each = ((shots / ROWS as f64).ceil() as u32).clamp(self.shots_per_row.0, self.shots_per_row.1);
        let mut drawer = self.drawer(tracker.rise(), each);
        let blind = (BLIND_SHARES[usize::from(!tracker.explains_the_rows())] * ROWS as f64) as usize;
        let neighbours = self.chosen.iter().cycle().take(CANDIDATES / 2);
        let mut candidates: Vec<Setting> = neighbours.map(|good| drawer.near(good)).collect();
        candidates.resize_with(CANDIDATES, || drawer.window(tracker, LENGTHENING * self.longest));
        let known_to = error.min(self.nominal.peak_rabi() / TAU);
        let aim = TAU * wanted.clamp(known_to / NEXT_FEW_BATCHES, NEXT_FEW_BATCHES * known_to);
        let picks = match tracker.forecast(&candidates, aim) {
            Some(forecast) => choose(forecast, ROWS - blind, each),
            // The windows are too long to follow. This batch is all blind, and the next has shorter ones.
            None => {
                self.longest /= LENGTHENING * LENGTHENING;
                Vec::new()
            }
        };
        self.chosen = picks.into_iter().map(|pick| candidates[pick]).collect();
        self.longest =
            largest(self.chosen.iter().map(|setting| setting.time - setting.start - drawer.rise)).max(self.longest);
        self.planned_batches += 1;

        // Probes also take the places for which no setting was safe.
        let mut batch = self.chosen.clone();
        batch.extend((0..blind / 2).map(|_| drawer.window(tracker, self.longest / LENGTHENING)));
        let reach = |time: f64| {
            PROBED_DOUBTS * tracker.expectation().resonance_doubt_at(time).min(self.nominal.mean_resonance().abs())
        };
        batch.extend(drawer.probes(
            ROWS - batch.len(),
            tracker.expectation().beam(),
            |time| tracker.resonance_at(time),
            reach,
        ));
        // A lab that takes few shots of one setting is asked for the same batch several times over.
        let repeats = (shots / (ROWS as f64 * f64::from(each))).round().max(1.0);
        Some(batch.repeat(repeats as usize))
    }
}
