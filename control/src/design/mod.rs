//! Transport waveforms by quadratic programming. `cost.rs` has the cost.

mod cost;
mod demands;
mod electrode_spline;
mod inversion;
mod pairs;
mod plain;
mod precompensate;
mod program;
mod quiet;
mod radial;
mod request;
mod shimming;
mod shims;
mod shortfall;
mod statics;
mod trajectory;
mod unknowns;

pub use cost::Weights;
pub use pairs::{Sequence, Step, StepError};
pub use request::Request;
pub use shims::Shim;
pub use trajectory::Trajectory;

use crate::check::{Check, CheckedWaveform, Flaw, Origin, Rejection};
use crate::home::{Frame, transport_within};
use demands::Demands;
use iontwin_estimators::Curves;
use iontwin_hardware_models::{Apparatus, RadialModes};
use iontwin_lab::{Limits, Waveform};

/// If the wells miss their tolerances, the weights on them are multiplied by each of these in turn. The default
/// weights suit electrodes of about 200 µm and trap frequencies of about 1 MHz.
const STIFFER_WELLS: [f64; 2] = [1e2, 1e4];

/// Where a limit binds, the matrix is factorised some twenty times. At this size that takes a few seconds and 600 MB.
const MOST_LIMITED_ENTRIES: usize = 10_000_000;

fn too_large_for_its_limits() -> DesignError {
    DesignError::Invalid("a voltage or slew limit binds, and the waveform is too long to be designed within it. Lengthen `nominal.awg.sample_period_us` and lower `design.samples`, design it in parts joined by `design.start_v` and `design.end_v`, or ease the limit".into())
}

/// A checked waveform, and what it was checked against.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Design {
    /// What the lab is believed to be.
    pub apparatus: Apparatus,
    /// What it allows.
    pub limits: Limits,
    /// What the waveform should do.
    pub request: Request,
    /// What to play.
    pub checked: CheckedWaveform,
    /// The time by which the wells lag the plan.
    pub delay: f64,
    /// Whether a limit binds, so that an interior-point method was needed.
    pub used_clarabel: bool,
    /// Whether its wells run ahead of their plans, so that their ions do not oscillate.
    pub(crate) is_led: bool,
    /// The way from the lab's standing voltages and back to them, if it has any.
    pub(crate) frame: Option<Frame>,
}

/// Why there is no waveform.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum DesignError {
    /// The request contradicts itself or the lab.
    #[error("{0}")]
    Invalid(String),
    /// The best waveform within the limits falls short.
    #[error("the request is impossible: at {time_us:.2} µs, {shortfall}. {cause}")]
    Impossible { time_us: f64, shortfall: String, cause: String },
    /// The nominal model loses a well.
    #[error(
        "the waveform loses the well at {time_us:.2} µs, near z = {position_um:.1} µm. Check that it suits `nominal.trap` and `design.wells`, or move more slowly"
    )]
    WellLost { time_us: f64, position_um: f64 },
    /// Played through the nominal circuit, the waveform fails the check.
    #[error("the waveform fails its check: at {time_us:.2} µs, {cause}. {mend}")]
    Unsafe { time_us: f64, cause: String, mend: String },
    /// The solver gave up, which says nothing about the request.
    #[error(
        "the solver gave up ({0}), though the request may be possible. Bring `design.weights` closer together, or ease the limit that binds (`nominal.awg`)"
    )]
    Solver(String),
}

/// What a solver found.
struct Solution {
    /// Each channel's AWG voltages.
    commands: Vec<Vec<f64>>,
    /// The samples by which the electrodes are made to lag the plan, if the filters are inverted.
    lag: Option<usize>,
    is_limited: bool,
}

impl Solution {
    /// Makes the pinned ends exact, so that waveforms which meet there compare equal.
    fn end_on(&mut self, request: &Request) {
        for (channel, commands) in self.commands.iter_mut().enumerate() {
            for (pins, sample) in [(&request.start_volts, 0), (&request.end_volts, commands.len() - 1)] {
                commands[sample] = pins.as_ref().map_or(commands[sample], |pins| pins[channel]);
            }
        }
    }
}

impl Design {
    /// Takes a waveform that was made elsewhere for `request`, if it passes the check.
    pub fn adopt(
        apparatus: &Apparatus,
        limits: &Limits,
        request: &Request,
        waveform: Waveform,
    ) -> Result<Self, DesignError> {
        request.validate(apparatus, limits)?;
        let check = Check { apparatus, limits, request, origin: Origin::Corrected, delay: apparatus.delay() };
        let waveform = transport_within(apparatus, request, &waveform).unwrap_or(waveform);
        let checked = if check.needs_knots(&waveform) {
            let mut fitted = check.voltages(waveform.channels().to_vec())?;
            fitted.warn(
                "The given waveform did not lie on splines with few knots, so it was moved onto the nearest that do."
                    .into(),
            );
            fitted
        } else {
            check.waveform(waveform)?
        };
        let (plan, period) = (&request.wells[0], apparatus.awg.sample_period);
        // A longer one may be pre-compensated, or wait before it moves.
        let delay = if checked.waveform().samples() > request.samples() {
            let positions: Vec<f64> = checked.wells().iter().map(|well| well.position).collect();
            let longest = plan.longest_delay(checked.waveform().duration(), period, check.delay);
            plan.best_delay(&positions, period, period, check.delay, longest)
        } else {
            check.delay
        };
        Self::new(&Check { delay, ..check }, checked, false).with_its_frame()
    }

    fn new(check: &Check, checked: CheckedWaveform, used_clarabel: bool) -> Self {
        Self {
            apparatus: check.apparatus.clone(),
            limits: check.limits.clone(),
            request: check.request.clone(),
            checked,
            delay: check.delay,
            used_clarabel,
            is_led: false,
            frame: None,
        }
    }

    /// The transport itself. A lab with standing voltages gets [`CheckedWaveform::loaded`].
    pub fn waveform(&self) -> &Waveform {
        self.checked.waveform()
    }

    /// The period of the first ion's oscillation where it is nearest to the beam.
    pub(crate) fn oscillation_period(&self) -> f64 {
        let (plan, centre) = (&self.request.wells[0], self.apparatus.beam.centre());
        let distance = |sample: &usize| (plan.position[*sample] - centre).abs();
        let nearest = (0..plan.position.len()).min_by(|a, b| distance(a).total_cmp(&distance(b)));
        std::f64::consts::TAU / plan.frequency[nearest.unwrap_or_default()]
    }

    /// Fitted `curves` with the resonance that the carrier feels: its mean over one of the ion's oscillations.
    ///
    /// A fit has the DAC's ripple apart, or cannot see it. But it may follow an oscillation of which the beam sees few.
    pub fn as_the_carrier_feels(&self, curves: &Curves) -> Curves {
        curves.averaged_over(self.oscillation_period())
    }

    /// Checks other voltages, such as a correction of these, against the same plan. They come channel by channel.
    pub fn check_corrected(&self, voltages: Vec<Vec<f64>>) -> Result<CheckedWaveform, DesignError> {
        self.check_making_up_for(voltages, 0.0)
    }

    /// The same where the ion was measured to be out of place. Unless the request sets its own limit, a correction may
    /// then take the nominal well further from its plan by this `room`.
    pub(crate) fn check_making_up_for(
        &self,
        voltages: Vec<Vec<f64>>,
        room: f64,
    ) -> Result<CheckedWaveform, DesignError> {
        let Self { apparatus, limits, delay, .. } = self;
        let mut request = self.request.clone();
        request.validate(apparatus, limits)?;
        request.correction = request.correction.or(Some(request.largest_correction() + room));
        let check = Check { apparatus, limits, request: &request, origin: Origin::Corrected, delay: *delay };
        self.framed(check.voltages(voltages)?)
    }

    /// The voltages for the same request with the first well on another `path`. They are not checked yet.
    pub(crate) fn voltages_along(&self, path: Vec<f64>) -> Result<Vec<Vec<f64>>, DesignError> {
        let mut request = self.request.clone();
        request.wells[0].position = path;
        self.voltages_for(&if self.is_led { led(&self.apparatus, &request) } else { request })
    }

    /// The voltages that another `request` takes in this trap.
    pub(crate) fn voltages_for(&self, request: &Request) -> Result<Vec<Vec<f64>>, DesignError> {
        request.validate(&self.apparatus, &self.limits)?;
        Ok(solve(&self.apparatus, &self.limits, request)?.commands)
    }
}

/// Designs the waveform that makes the requested wells in `apparatus`, within `limits`, and checks it.
pub fn design(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Result<Design, DesignError> {
    request.validate(apparatus, limits)?;
    request.validate_for_solving(apparatus, limits)?;
    let rejection = match design_with_any_weights(apparatus, limits, request) {
        Err(rejection) if request.precompensate => rejection,
        designed => return designed?.with_its_frame(),
    };
    // Sharper voltages can excite the ion more. The request is not impossible if it can be met without them.
    let plain = Request { precompensate: false, ..request.clone() };
    let mut designed = design_with_any_weights(apparatus, limits, &plain).map_err(|_| rejection.error.clone())?;
    designed
        .checked
        .warn(format!("The filters are not inverted, since with `design.precompensate` {}.", rejection.error));
    designed.with_its_frame()
}

fn design_with_any_weights(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Result<Design, Rejection> {
    let mut rejection = match solve_and_check(apparatus, limits, request) {
        Ok(designed) => return Ok(designed),
        Err(rejection) => rejection,
    };
    if matches!(rejection.flaw, Some(Flaw::RadialLoss { .. } | Flaw::ModesCross { .. } | Flaw::Depth { .. }))
        && let Some(designed) = with_even_radial_modes(apparatus, limits, request)
    {
        return Ok(designed);
    }
    if request.has_pairs() && rejection.flaw.is_some_and(|flaw| matches!(flaw, Flaw::Crystal(flaw) if flaw.is_radial()))
    {
        return with_a_gentler_quartic(apparatus, limits, request).ok_or(rejection);
    }
    for factor in STIFFER_WELLS {
        if !rejection.flaw.is_some_and(|flaw| may_yield_to_weights(&flaw)) {
            break;
        }
        let mut stiffer = request.clone();
        stiffer.weights.position *= factor;
        stiffer.weights.frequency *= factor;
        stiffer.weights.null *= factor;
        stiffer.weights.alignment *= factor;
        stiffer.weights.radial *= factor;
        match solve_and_check(apparatus, limits, &stiffer) {
            Ok(mut designed) => {
                designed.checked.warn(format!(
                    "The wells met their tolerances only with `design.weights.position` and `frequency` {factor} times larger."
                ));
                return Ok(designed);
            }
            Err(next) if next.flaw.is_some() => rejection = next,
            Err(_) => break,
        }
    }
    Err(rejection)
}

fn may_yield_to_weights(flaw: &Flaw) -> bool {
    matches!(flaw, Flaw::WellLost { .. } | Flaw::Position { .. } | Flaw::End { .. } | Flaw::Frequency { .. })
        || matches!(flaw, Flaw::OffNull { .. } | Flaw::RadialModes { .. })
}

/// The smallest voltages may take the axial confinement from one radial direction alone, and so leave it too weak. This
/// asks to take it from both, as far as the electrodes allow, in every well whose radial modes are free.
fn with_even_radial_modes(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Option<Design> {
    let mut even = request.clone();
    even.wells
        .iter_mut()
        .for_each(|well| well.radial = well.radial.or(Some(RadialModes { tilt: 0.0, splitting: 0.0 })));
    even.weights.radial = request.weights.default;
    (apparatus.trap.in_space().is_some() && even.wells != request.wells).then_some(())?;
    checked(apparatus, limits, request, solve(apparatus, limits, &even).ok()?).ok()
}

/// The voltages of the strongest quartic term may leave the ions too little across the axis.
fn with_a_gentler_quartic(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Option<Design> {
    const SHARES: [f64; 3] = [0.7, 0.45, 0.25];
    let gentler = |share: f64| {
        let request = Request { quartic_share: share, ..request.clone() };
        let plain = solve_and_check(apparatus, limits, &request).ok();
        let mut designed = plain.or_else(|| with_even_radial_modes(apparatus, limits, &request))?;
        designed.checked.warn(format!(
            "The ions are held well enough only with `design.quartic_share = {share}`, which makes their wells softer as they part."
        ));
        Some(designed)
    };
    let even = with_even_radial_modes(apparatus, limits, request);
    even.or_else(|| SHARES.into_iter().filter(|&share| share < request.quartic_share).find_map(gentler))
}

fn solve(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Result<Solution, DesignError> {
    let demands = Demands::new(apparatus, limits, request)?;
    if request.entries(&apparatus.trap) > MOST_LIMITED_ENTRIES && demands.needs_more_than(limits)? {
        return Err(too_large_for_its_limits());
    }
    // With the ends at their static voltages, a merge starts just where its split has ended.
    let on_codes =
        |row: &Vec<f64>| (0..row.len()).map(|channel| apparatus.dac().nearest(channel, row[channel])).collect();
    let mut pinned = request.clone();
    pinned.start_volts = pinned.start_volts.or(demands.guide.first().map(on_codes));
    pinned.end_volts = pinned.end_volts.or(demands.guide.last().map(on_codes));
    let mut solution = if request.precompensate {
        precompensate::solve(apparatus, limits, &pinned, &demands)?
    } else {
        plain::solve(apparatus, limits, &pinned, &demands)?
    };
    if request.has_pairs() {
        solution.end_on(&pinned);
    }
    Ok(solution)
}

/// A design that learning starts from is there to be measured, so it is also made to oscillate as little as it can.
fn solve_and_check(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Result<Design, Rejection> {
    /// An oscillation of this modulation index takes 10⁻⁴ from Ω, and is not worth another solve.
    const UNSEEN_INDEX: f64 = 0.02;
    let index = |design: &Result<Design, Rejection>| match design {
        Ok(design) => design.checked.fast_motion().oscillation_index,
        Err(_) => f64::INFINITY,
    };
    let plain = checked(apparatus, limits, request, solve(apparatus, limits, request)?);
    if !request.will_be_corrected || request.has_pairs() || index(&plain) < UNSEEN_INDEX {
        return plain;
    }
    let solution = solve(apparatus, limits, &led(apparatus, request)).map_err(Rejection::from);
    let quiet = solution.and_then(|solution| checked(apparatus, limits, request, solution));
    if index(&quiet) < index(&plain) { quiet.map(|design| Design { is_led: true, ..design }) } else { plain }
}

/// The `request` with each well running ahead of its plan, by up to half its tolerance.
fn led(apparatus: &Apparatus, request: &Request) -> Request {
    let lead = |plan| quiet::leading(plan, apparatus.awg.sample_period, request.position_tolerance / 2.0);
    Request { wells: request.wells.iter().map(lead).collect(), ..request.clone() }
}

fn checked(apparatus: &Apparatus, limits: &Limits, request: &Request, solution: Solution) -> Result<Design, Rejection> {
    let delay = solution.lag.map_or(apparatus.delay(), |lag| lag as f64 * apparatus.awg.sample_period);
    let origin = if request.will_be_corrected { Origin::ToBeCorrected } else { Origin::Designed };
    let check = Check { apparatus, limits, request, origin, delay };
    let checked = check.voltages(solution.commands.clone());
    // A fault of the solution itself is the deeper cause, and learning excuses only what the filters add to it.
    if checked.is_err() || request.will_be_corrected {
        shortfall::find(&check, &solution)?;
    }
    let checked = checked
        .map_err(|rejection| if request.has_pairs() { shortfall::of_a_hurry(&solution, rejection) } else { rejection });
    Ok(Design::new(&check, checked?, solution.is_limited))
}
