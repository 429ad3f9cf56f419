//! What a waveform is asked to do.

use super::{DesignError, Weights};
use crate::check::settling_samples;
use iontwin_hardware_models::series::extent;
use iontwin_hardware_models::{Apparatus, Crystal, IonConfiguration, Rational, Trap, WellPlan};
use iontwin_lab::{Limits, MAX_SAMPLES};

/// The cost's matrix has 2·samples·channels² entries. This many of the latter take 1.6 GB.
const MOST_ENTRIES: usize = 100_000_000;
/// By default a correction may take a well this share of its move from the plan. More, and it is another move.
const CORRECTION_PER_MOVE: f64 = 0.1;
/// Nor further than this share of the window, beyond which the design has not shaped the potential.
const CORRECTION_PER_WINDOW: f64 = 0.5;
/// A correction on two electrodes that moves a well that far changes its frequency by up to about this fraction.
const CORRECTED_FREQUENCY_TOLERANCE: f64 = 0.25;

/// What a waveform should do.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Request {
    /// The wells, all with the same number of samples. The ion of interest is in the first.
    pub wells: Vec<WellPlan>,
    /// The cost's weights.
    pub weights: Weights,
    /// The half-width of the window in which the potential should be a parabola.
    pub window: f64,
    /// What each channel does when it has no part in a well.
    pub default_volts: Vec<f64>,
    /// The first sample, if it is pinned.
    pub start_volts: Option<Vec<f64>>,
    /// The last sample, if it is pinned.
    pub end_volts: Option<Vec<f64>>,
    /// Whether to invert the filters, rather than take them for a delay.
    pub precompensate: bool,
    /// How far a well may be from its place.
    pub position_tolerance: f64,
    /// By what fraction its frequency may be off.
    pub frequency_tolerance: f64,
    /// How shallow it may be, in eV.
    pub least_depth: f64,
    /// How many quanta the ion may be left with.
    pub most_quanta: f64,
    /// How far a learned or given waveform may take a well from its plan. See [`Request::largest_correction`].
    pub correction: Option<f64>,
    /// Whether the design is only the start of learning, so that the filters may distort it as far as that.
    pub will_be_corrected: bool,
    /// Where the first ion rests under the lab's standing voltages, if those make several wells.
    pub standing_position: Option<f64>,
    /// In a trap in space, how far a well may be from the RF null.
    pub null_tolerance: f64,
    /// By what angle its radial modes may be off, where their tilt is asked for.
    pub tilt_tolerance: f64,
    /// The share that a split or a merge uses of the strongest quartic term that the limits allow.
    pub quartic_share: f64,
}

impl Request {
    /// A request for `wells` with the default weights and tolerances, on `channels` that idle at 2 V.
    pub fn new(wells: Vec<WellPlan>, channels: usize) -> Self {
        Self {
            wells,
            weights: Weights::default(),
            window: 50.0,
            default_volts: vec![2.0; channels],
            start_volts: None,
            end_volts: None,
            precompensate: false,
            position_tolerance: 1.0,
            frequency_tolerance: 0.05,
            least_depth: 0.05,
            most_quanta: 10.0,
            correction: None,
            will_be_corrected: false,
            standing_position: None,
            null_tolerance: 0.25,
            tilt_tolerance: 2f64.to_radians(),
            quartic_share: 0.95,
        }
    }

    /// The same with the defaults that suit a `trap`.
    ///
    /// In space, idle channels are grounded, since any other voltage pushes the ion off the null. The window is at most
    /// half the trap's size. And a surface trap is often only 10 meV deep, which still holds a cooled ion well.
    pub fn in_trap(wells: Vec<WellPlan>, trap: &Trap) -> Self {
        let axial = Self::new(wells, trap.channels());
        if trap.in_space().is_none() {
            return axial;
        }
        let window = axial.window.min(trap.size() / 2.0);
        Self { window, default_volts: vec![0.0; trap.channels()], least_depth: 0.002, ..axial }
    }

    /// The length of the plan.
    pub fn samples(&self) -> usize {
        self.wells.first().map_or(0, |well| well.position.len())
    }

    /// Whether any ions split or merge.
    pub fn has_pairs(&self) -> bool {
        self.wells.iter().any(|well| well.opening.is_some())
    }

    /// The size of the solver's matrix: the samples, times the square of the channels that take part at a time.
    pub(super) fn entries(&self, trap: &Trap) -> usize {
        self.samples() * super::unknowns::at_once(trap, self.wells.len()).pow(2)
    }

    /// The key that says how fast it goes.
    pub(crate) fn key_of_the_pace(&self) -> &'static str {
        if self.has_pairs() { "`duration_us`" } else { "`design.wells`" }
    }

    /// Where each well begins.
    pub fn starts(&self) -> Vec<f64> {
        self.wells.iter().filter_map(|well| well.position.first().copied()).collect()
    }

    /// The first well's planned velocity where it is nearest to `z`, with samples `period` apart.
    pub fn speed_at(&self, z: f64, period: f64) -> f64 {
        let steps = self.wells.iter().take(1).flat_map(|well| well.position.windows(3));
        let nearest = steps.min_by(|a, b| (a[1] - z).abs().total_cmp(&(b[1] - z).abs()));
        nearest.map_or(0.0, |around| (around[2] - around[0]) / (2.0 * period))
    }

    /// `correction`, or else a tenth of the move and at most half the window. Never less than the tolerance.
    pub fn largest_correction(&self) -> f64 {
        let (low, high) = extent(self.wells.iter().take(1).flat_map(|well| well.position.iter().copied()));
        let usual = (CORRECTION_PER_MOVE * (high - low)).min(CORRECTION_PER_WINDOW * self.window);
        self.correction.unwrap_or(usual).max(self.position_tolerance)
    }

    /// By what fraction such a waveform's frequency may be off. It grows with a larger correction than usual.
    pub(crate) fn corrected_frequency_tolerance(&self) -> f64 {
        let larger_by = (self.correction.unwrap_or_default() / (CORRECTION_PER_WINDOW * self.window)).max(1.0);
        self.frequency_tolerance.max(CORRECTED_FREQUENCY_TOLERANCE * larger_by)
    }

    /// Refuses a request that makes no sense in this lab.
    pub(super) fn validate(&self, apparatus: &Apparatus, limits: &Limits) -> Result<(), DesignError> {
        let fault = (apparatus.dac().fault_of_the_period(apparatus.trap.channels()))
            .or_else(|| self.fault_of_size(apparatus, limits))
            .or_else(|| self.fault_of_numbers())
            .or_else(|| self.fault_of_place(apparatus))
            .or_else(|| self.fault_of_ions(apparatus));
        fault.map_or(Ok(()), |fault| Err(DesignError::Invalid(fault)))
    }

    /// Checks what only a solver needs of the request.
    pub(super) fn validate_for_solving(&self, apparatus: &Apparatus, limits: &Limits) -> Result<(), DesignError> {
        let channels = apparatus.trap.channels();
        if self.entries(&apparatus.trap) > MOST_ENTRIES {
            return Err(DesignError::Invalid(format!(
                "{} samples of {channels} channels is too large; design it in parts, joined by `design.start_v` and `design.end_v`",
                self.samples()
            )));
        }
        self.fault_of_pins(limits, apparatus.awg.sample_period).map_or(Ok(()), |fault| Err(DesignError::Invalid(fault)))
    }

    fn fault_of_size(&self, apparatus: &Apparatus, limits: &Limits) -> Option<String> {
        let (channels, samples) = (apparatus.trap.channels(), self.samples());
        let is_ragged = |well: &WellPlan| {
            [Some(&well.position), Some(&well.frequency), well.offset.as_ref(), well.opening.as_ref()]
                .into_iter()
                .flatten()
                .any(|list| list.len() != samples)
        };
        if !(3..=limits.max_samples).contains(&samples) || self.wells.iter().any(is_ragged) {
            return Some(format!(
                "a design needs a well, and all its plans need the same length, from 3 to {} samples (`design.samples`)",
                limits.max_samples
            ));
        }
        if settling_samples(apparatus) > MAX_SAMPLES {
            return Some(format!(
                "the filters delay the electrodes by {:.3e} µs, so they take more than {MAX_SAMPLES} samples to settle. Correct `nominal.filter`, or lengthen `nominal.awg.sample_period_us`",
                apparatus.longest_delay()
            ));
        }
        if apparatus.stages.iter().any(|stages| stages.response.order() > Rational::MOST_POLES) {
            return Some(format!("a channel's filters have more than {} poles", Rational::MOST_POLES));
        }
        let counts = [
            ("limits", Some(limits.channels.len())),
            ("circuits", Some(apparatus.electronics.len())),
            ("default voltages", Some(self.default_volts.len())),
            ("start voltages", self.start_volts.as_ref().map(Vec::len)),
            ("standing voltages", limits.standing_v.as_ref().map(Vec::len)),
            ("end voltages", self.end_volts.as_ref().map(Vec::len)),
        ];
        counts.into_iter().find_map(|(name, count)| {
            count
                .filter(|&count| count != channels)
                .map(|count| format!("there are {count} {name} for {channels} channels"))
        })
    }

    /// A NaN compares false with everything, so as a tolerance it would let anything pass.
    fn fault_of_numbers(&self) -> Option<String> {
        let frequencies = self.wells.iter().flat_map(|well| well.frequency.iter().copied());
        let mut positive = frequencies.chain([
            self.window,
            self.position_tolerance,
            self.frequency_tolerance,
            self.null_tolerance,
            self.tilt_tolerance,
            self.quartic_share,
        ]);
        let mut others = [self.least_depth, self.most_quanta, self.correction.unwrap_or_default()].into_iter();
        let is_sound = positive.all(|value| value > 0.0 && value.is_finite()) && others.all(|value| value >= 0.0);
        (!is_sound)
            .then(|| "the frequencies, the window, the tolerances and the limits must be positive numbers".into())
    }

    fn fault_of_place(&self, apparatus: &Apparatus) -> Option<String> {
        let (first, last) = apparatus.trap.range();
        if apparatus.trap.in_space().is_none() && self.wells.iter().any(|well| well.radial.is_some()) {
            return Some(
                "this trap is known along its axis only, so it has no radial modes. Give it a `layout` or `fields`"
                    .into(),
            );
        }
        let known =
            if apparatus.trap.in_space().is_some() { ", where its fields are known and it has an RF null" } else { "" };
        let mut places = self.wells.iter().flat_map(|well| well.position.iter().enumerate());
        let (sample, z) = places.find(|(_, z)| !(first..=last).contains(*z))?;
        Some(format!(
            "at {:.2} µs a well is at {z:.1} µm, outside the trap's {first:.0} to {last:.0} µm{known}. Correct `design.wells`",
            sample as f64 * apparatus.awg.sample_period
        ))
    }

    fn fault_of_ions(&self, apparatus: &Apparatus) -> Option<String> {
        let configuration = IonConfiguration::new(&self.wells, apparatus.ion);
        let is_a_pair = |(plan, lower): (usize, &WellPlan)| {
            let Some(opening) = &lower.opening else { return true };
            let is_below =
                |upper: &WellPlan| lower.position.iter().zip(&upper.position).all(|(lower, upper)| lower < upper);
            self.wells.get(plan + 1).is_some_and(is_below)
                && configuration.ions_of(&(plan..plan + 2)).len() == 2
                && opening.iter().all(|opening| (0.0..=1.0).contains(opening))
        };
        if configuration.is_named() && configuration.ions.len() > Crystal::MOST_IONS {
            Some(format!(
                "the wells hold {} ions, and at most {} are simulated. Give fewer `ions`",
                configuration.ions.len(),
                Crystal::MOST_IONS
            ))
        } else if !configuration.ions.iter().all(|ion| ion.charge_to_mass() > 0.0 && ion.charge_to_mass().is_finite()) {
            Some("the ions' masses and charges must be positive numbers".into())
        } else if !self.wells.iter().enumerate().all(is_a_pair) {
            Some("a plan with an opening, from 0 to 1, needs one ion, and a next plan above it with one too".into())
        } else {
            None
        }
    }

    fn fault_of_pins(&self, limits: &Limits, period: f64) -> Option<String> {
        for (name, volts) in [("start", &self.start_volts), ("end", &self.end_volts)] {
            for (channel, (volts, limits)) in (1..).zip(volts.iter().flatten().zip(&limits.channels)) {
                if !(limits.min_v..=limits.max_v).contains(volts) {
                    return Some(format!(
                        "the {name} voltage of channel {channel}, {volts} V, is outside its voltage limit. Correct `design.{name}_v`"
                    ));
                }
            }
        }
        let duration = (self.samples() - 1) as f64 * period;
        let ends = self.start_volts.iter().flatten().zip(self.end_volts.iter().flatten());
        (1..).zip(ends.zip(&limits.channels)).find_map(|(channel, ((start, end), limits))| {
            let slew = limits.max_slew_v_per_us;
            ((end - start).abs() > slew * duration).then(|| {
                format!(
                    "channel {channel} cannot go from {start} to {end} V by {duration:.2} µs under its slew limit of {slew} V/µs. Raise `design.samples`"
                )
            })
        })
    }
}
