//! Measuring in a lab that drifts, and whose ion may go dark or be lost.
//!
//! The settings are taken in a random order, so that drift cannot look like signal. Between them the ion is tested
//! with a setting of zero length, which must read +1. That needs nothing of a lab but `measure`. Where +1 is the dark
//! state, a pulse must flip the qubit instead (`witness.rs`).

mod witness;

use iontwin_estimators::series::{mean, quantile};
use iontwin_lab::planning_stream;
use iontwin_lab::{
    Backend, BackendError, Limits, Measurements, Outcome, Progress, Row, Setting, Timing, Usage, Waveform,
};
use rand::seq::SliceRandom;
use std::collections::VecDeque;
use witness::Witness;

/// The ion is tested after about this many shots: three seconds of a usual lab, and shorter than a dark spell.
const SHOTS_BETWEEN_TESTS: u64 = 1000;
/// The shots of such a test. With readout errors of 10% it errs once in 100 000 times.
const TEST_SHOTS: u32 = 16;
/// The most shots in one call, unless one setting has more. A loss is seen at the end of its call.
const SHOTS_PER_CALL: u64 = 5000;
/// The shots of each test while the ion is waited for. There are hundreds, so each must be surer.
const WAITING_SHOTS: u32 = 40;
/// The ion is gone once it has been waited for through this many shots: over a minute, with the calls.
const PATIENCE: u64 = 13_000;
/// A witness flips only some of its shots, so each of its tests has this many times more.
const WITNESS_FACTOR: u32 = 2;
/// If a waveform has shown no witness in this many shots, the ion is tested under the last one that did.
const UNWITNESSED_SHOTS: u64 = 1500;
/// A scan is given up once it has measured its settings this many times over.
const MOST_TRIES: usize = 4;

/// A lab whose scans are shuffled, watched, and mended where the ion was dark.
///
/// The rows come back in the order asked for, each with the lab time at which it was taken.
pub struct Watched<'a> {
    lab: &'a mut dyn Backend,
    usage: Usage,
    scans: u64,
    /// Whether the next call begins a scan.
    is_new_scan: bool,
    /// The rows that had to be measured again.
    pub repeated: usize,
    /// For an analogue signal, the reading of a bright ion and the size of the signal, once they are known.
    analogue_scale: Option<(f64, f64)>,
    loaded: Option<Waveform>,
    /// Where the prepared state is dark: what shows the ion under that waveform, once it is found.
    witness: Option<Witness>,
    /// The last witness of another waveform, with that waveform.
    earlier: Option<(Waveform, Witness)>,
    /// The shots spent when a witness last saw the ion.
    witnessed_at: u64,
}

/// Some settings, by their index, and the test that follows them.
struct Group {
    members: Vec<usize>,
    /// Where their rows begin and where the test's end, among those of the call.
    first_row: usize,
    end: usize,
}

impl<'a> Watched<'a> {
    /// Watches `lab`.
    pub fn new(lab: &'a mut dyn Backend) -> Self {
        Self {
            lab,
            usage: Usage::default(),
            scans: 0,
            is_new_scan: true,
            repeated: 0,
            analogue_scale: None,
            loaded: None,
            witness: None,
            earlier: None,
            witnessed_at: 0,
        }
    }

    /// The shots spent so far, with the tests and the repeats.
    pub fn shots(&self) -> u64 {
        self.usage.shots
    }

    /// All that has been asked of the lab.
    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// Measures `settings` in as few calls as the lab allows.
    fn call(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let mut measured = Measurements::default();
        for batch in self.lab.limits()?.batches(settings) {
            measured.append(self.call_once(batch)?).map_err(BackendError::BadReply)?;
        }
        Ok(measured)
    }

    /// Gives the rows of one call, each with the lab's own timestamp or else an estimate of the lab time at its end.
    fn call_once(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let is_new_scan = std::mem::take(&mut self.is_new_scan);
        let measured = if is_new_scan { self.lab.measure(settings)? } else { self.lab.measure_more(settings)? };
        self.usage.calls += 1;
        let seconds = |setting: &Setting| {
            self.usage.add_row(setting.shots);
            Timing::default().seconds(self.usage)
        };
        let estimated = settings.iter().map(seconds).collect();
        Ok(if measured.clock().is_empty() { measured.with_clock(estimated) } else { measured })
    }

    /// The share of a `row`'s shots that did not read +1.
    fn flipped(&self, row: &Row) -> f64 {
        match (row.outcome, self.analogue_scale) {
            (Outcome::Signal { value, err }, Some((level, size))) => (value - level).abs() / size.max(8.0 * err),
            _ => 1.0 - row.value(),
        }
    }

    /// A test of about this many `shots`, at the start and the detuning of `like`. It ends with a row of zero length.
    fn test(&self, like: &Setting, shots: u32, limits: &Limits) -> Vec<Setting> {
        let unlit = |shots: u32| Setting::new(like.start, like.detuning, shots).starting_at(like.start);
        if limits.prepared_is_dark {
            let lit = self.witness.iter().flat_map(|witness| witness.test(WITNESS_FACTOR * shots, limits));
            // An analogue signal needs its level.
            return lit.chain([unlit((TEST_SHOTS / 2).min(limits.max_shots.max(1)))]).collect();
        }
        let each = shots.min(limits.max_shots.max(1));
        vec![unlit(each); shots.div_ceil(each) as usize]
    }

    /// Whether the `rows` of one test show the ion, or could not have shown it.
    fn is_bright(&self, rows: &[Row], limits: &Limits) -> bool {
        if limits.prepared_is_dark {
            let flipped = mean(rows[..rows.len() - 1].iter().map(|row| self.flipped(row)));
            return self.witness.as_ref().is_none_or(|witness| witness.sees_the_ion(flipped));
        }
        let mean = mean(rows.iter().map(Row::value));
        match (rows[0].outcome, self.analogue_scale) {
            (Outcome::Signal { err, .. }, Some((bright, size))) => (mean - bright).abs() < (size / 2.0).max(4.0 * err),
            _ => mean >= 0.5,
        }
    }

    /// An analogue signal's bright level is that of the first tests, and its size is how far rows stray from that.
    fn learn_analogue_scale(&mut self, rows: &[Row], groups: &[Group]) {
        let tests = groups.iter().map(|group| rows[group.end - 1].value());
        let (bright, size) = self.analogue_scale.unwrap_or_else(|| (quantile(tests, 0.5), 0.0));
        let reached = quantile(rows.iter().map(|row| (row.value() - bright).abs()), 0.9);
        self.analogue_scale = Some((bright, size.max(reached)));
    }

    /// Tests the ion until it is bright. Gives whether it had to be waited for.
    fn wait_for_the_ion(&mut self, like: &Setting, limits: &Limits) -> Result<bool, BackendError> {
        let (test, mut began, mut was_dark) = (self.test(like, WAITING_SHOTS, limits), self.usage.shots, false);
        loop {
            let rows = self.call(&test)?;
            if self.is_bright(rows.rows(), limits) {
                return Ok(was_dark);
            } else if self.usage.shots - began >= PATIENCE {
                if !self.lab.has_new_ion() {
                    return Err(BackendError::IonGone { dark_shots: self.usage.shots - began });
                }
                began = self.usage.shots;
            }
            was_dark = true;
        }
    }

    /// Looks for a witness among the `rows` just measured. Gives whether the ion is found to have been dark.
    fn find_a_witness(&mut self, rows: &[Row], limits: &Limits) -> Result<bool, BackendError> {
        if let Some(proposed) = Witness::proposed(rows, |row| self.flipped(row)) {
            let fresh = self.call(&proposed.test(WITNESS_FACTOR * WAITING_SHOTS, limits))?;
            self.witness = proposed.clone().confirmed(mean(fresh.rows().iter().map(|row| self.flipped(row))));
            if let Some(waiting) = proposed.for_waiting().filter(|_| self.witness.is_none()) {
                self.witness = Some(waiting);
                let was_dark = self.wait_for_the_ion(&rows[0].setting, limits);
                self.witness = None;
                return was_dark;
            }
        }
        let is_overdue = self.witness.is_none() && self.usage.shots - self.witnessed_at >= UNWITNESSED_SHOTS;
        let Some(((earlier, witness), current)) = self.earlier.clone().zip(self.loaded.clone()).filter(|_| is_overdue)
        else {
            return Ok(false);
        };
        self.load(&earlier)?;
        self.witness = Some(witness);
        let was_dark = self.wait_for_the_ion(&rows[0].setting, limits)?;
        self.load(&current)?;
        Ok(was_dark)
    }
}

/// Takes the next call's settings from `waiting`, in groups that each end with a `test`.
fn next_call(settings: &[Setting], waiting: &mut VecDeque<usize>, test: &[Setting]) -> (Vec<Setting>, Vec<Group>) {
    let (mut call, mut groups, mut shots) = (Vec::new(), Vec::new(), 0);
    let fits = |shots: u64, index: &usize| shots == 0 || shots + u64::from(settings[*index].shots) <= SHOTS_PER_CALL;
    while waiting.front().is_some_and(|index| fits(shots, index)) {
        let (first_row, shots_before, mut members) = (call.len(), shots, Vec::new());
        while let Some(index) =
            waiting.pop_front_if(|index| fits(shots, index) && shots - shots_before < SHOTS_BETWEEN_TESTS)
        {
            members.push(index);
            call.push(settings[index]);
            shots += u64::from(settings[index].shots);
        }
        call.extend(test);
        shots += test.iter().map(|setting| u64::from(setting.shots)).sum::<u64>();
        groups.push(Group { members, first_row, end: call.len() });
    }
    (call, groups)
}

impl Backend for Watched<'_> {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        self.lab.limits()
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.lab.load(waveform)?;
        self.usage.loads += 1;
        let outgoing = self.loaded.replace(waveform.clone()).zip(self.witness.take());
        if outgoing.is_some() {
            self.earlier = outgoing;
            self.witnessed_at = self.usage.shots;
        }
        Ok(())
    }

    fn seek(&mut self, progress: Progress) -> Result<(), BackendError> {
        self.lab.seek(progress)
    }

    fn seek_clock(&mut self, now: Usage, ion_loaded: Usage) -> Result<(), BackendError> {
        self.lab.seek_clock(now, ion_loaded)
    }

    fn has_new_ion(&mut self) -> bool {
        self.lab.has_new_ion()
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.is_new_scan = true;
        self.measure_more(settings)
    }

    fn measure_more(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let Some(first) = settings.first() else { return Ok(Measurements::default()) };
        let limits = self.lab.limits()?;
        limits.check_settings(settings)?;
        let mut order: Vec<usize> = (0..settings.len()).collect();
        order.shuffle(&mut planning_stream("order of a scan", self.scans));
        let mut waiting = VecDeque::from(order);
        self.scans += 1;

        // Every row that was taken, and for each setting the place of its good one among them.
        let (mut taken, mut places) = (Measurements::default(), vec![0; settings.len()]);
        let mut repeats = 0;
        while !waiting.is_empty() {
            let test = self.test(first, TEST_SHOTS, &limits);
            let (call, groups) = next_call(settings, &mut waiting, &test);
            let measured = self.call(&call)?;
            if measured.is_analogue() {
                self.learn_analogue_scale(measured.rows(), &groups);
            }
            let test_of = |group: &Group| &measured.rows()[group.end - test.len()..group.end];
            let mut are_bright: Vec<bool> =
                groups.iter().map(|group| self.is_bright(test_of(group), &limits)).collect();
            if limits.prepared_is_dark && self.witness.is_none() && self.find_a_witness(measured.rows(), &limits)? {
                are_bright.fill(false);
            }
            let (mut was_bright, saw_darkness) = (true, are_bright.contains(&false));
            for (Group { members, first_row, .. }, is_bright) in groups.into_iter().zip(are_bright) {
                // A spell may have begun or ended anywhere between two tests.
                if was_bright && is_bright {
                    (taken.rows().len() + first_row..).zip(members).for_each(|(place, index)| places[index] = place);
                } else {
                    repeats += members.len();
                    self.repeated += members.len();
                    waiting.extend(members);
                }
                was_bright = is_bright;
            }
            taken.append(measured).map_err(BackendError::BadReply)?;
            if saw_darkness {
                self.wait_for_the_ion(first, &limits)?;
            }
            if repeats > MOST_TRIES * settings.len() + SHOTS_PER_CALL as usize / first.shots as usize {
                let cause = "the ion keeps going dark, so the scan cannot be finished. Check the cooling, the repumper and the vacuum";
                return Err(BackendError::Failed(cause.into()));
            }
        }
        Ok(taken.select(&places))
    }
}
