//! Transport waveforms by quadratic programming (thesis, chapter 3).

mod cost;
mod precompensate;
mod solve;
mod trajectory;
mod verify;

pub use cost::Weights;
pub use trajectory::{Trajectory, WellPlan};

use crate::model::{inner_limits, playable};
use iontwin_estimators::series::largest;
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Limits, Waveform};

/// What a waveform should do.
#[derive(Clone, Debug, PartialEq)]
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
        }
    }

    /// The length of the plan.
    pub fn samples(&self) -> usize {
        self.wells.first().map_or(0, |well| well.position.len())
    }

    /// Where each well begins.
    pub fn starts(&self) -> Vec<f64> {
        self.wells.iter().map(|well| well.position[0]).collect()
    }

    /// The first well's planned velocity where it is nearest to `z`, with samples `period` apart.
    pub fn speed_at(&self, z: f64, period: f64) -> f64 {
        let plan = &self.wells[0].position;
        let nearest = (1..plan.len() - 1).min_by(|&a, &b| (plan[a] - z).abs().total_cmp(&(plan[b] - z).abs()));
        nearest.map_or(0.0, |k| (plan[k + 1] - plan[k - 1]) / (2.0 * period))
    }

    /// The index and the value of each pinned voltage, in a waveform of `samples`.
    fn pins(&self, samples: usize) -> Vec<(usize, f64)> {
        let ends = [(0, &self.start_volts), ((samples - 1) * self.default_volts.len(), &self.end_volts)];
        ends.into_iter().flat_map(|(first, volts)| (first..).zip(volts.iter().flatten().copied())).collect()
    }
}

/// A waveform that meets its request in the nominal model.
#[derive(Clone, Debug)]
pub struct Design {
    /// What to play: within the limits, and on the DAC's codes.
    pub waveform: Waveform,
    /// Each channel's voltages before they were put on those codes. Corrections are added to these.
    pub ideal: Vec<Vec<f64>>,
    /// The time by which the wells lag the plan.
    pub delay: f64,
    /// Whether Clarabel was needed, because a limit binds or the filters are inverted.
    pub used_clarabel: bool,
    /// What the electronics will do to it.
    pub warnings: Vec<String>,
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
    #[error("the waveform loses the well at {time_us:.2} µs, near z = {position_um:.1} µm")]
    WellLost { time_us: f64, position_um: f64 },
    /// Clarabel gave up.
    #[error(
        "no waveform meets the voltage, slew and current limits together with the pinned ends (the solver says {0})"
    )]
    Solver(String),
}

impl Design {
    /// Takes a waveform that was designed elsewhere for `request`. It must keep to the limits and keep the wells.
    pub fn adopt(
        apparatus: &Apparatus,
        limits: &Limits,
        request: &Request,
        waveform: Waveform,
    ) -> Result<Self, DesignError> {
        limits.check_waveform(&waveform).map_err(|refusal| DesignError::Invalid(refusal.to_string()))?;
        let (ideal, delay) = (waveform.channels().to_vec(), apparatus.delay());
        let warnings = verify::electronics(apparatus, request, &waveform, delay)?;
        Ok(Self { waveform, ideal, delay, used_clarabel: false, warnings })
    }
}

/// Designs the waveform that makes the requested wells in `apparatus`, within `limits`.
pub fn design(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Result<Design, DesignError> {
    verify::request(apparatus, limits, request)?;
    let (period, channels, mut inner) =
        (apparatus.awg.sample_period, limits.channels.len(), inner_limits(apparatus, limits));
    let by_channel = |volts: &[f64]| {
        (0..channels)
            .map(|channel| volts.iter().skip(channel).step_by(channels).copied().collect())
            .collect::<Vec<Vec<f64>>>()
    };
    let filtered = |ideal: &[Vec<f64>]| {
        apparatus
            .electronics
            .iter()
            .zip(ideal)
            .map(|(circuit, volts)| circuit.sampled(period).respond(volts))
            .collect::<Vec<_>>()
    };

    let (ideal, electrodes, delay, used_clarabel) = if request.precompensate {
        let (volts, lag) = precompensate::solve(apparatus, &inner, request)?;
        let behind = filtered(&by_channel(&volts));
        let electrodes =
            (lag..lag + request.samples()).map(|k| behind.iter().map(|volts| volts[k]).collect()).collect();
        (by_channel(&volts), electrodes, lag as f64 * period, true)
    } else {
        let (mut volts, mut binds) = solve::solve(apparatus, &inner, request)?;
        // The slew limit is at the electrode too, and a filter that rings overshoots the AWG's slew.
        for _ in 0..4 {
            let slew = |volts: &Vec<f64>| largest(volts.windows(2).map(|pair| pair[1] - pair[0])) / period;
            let overshoots: Vec<f64> = filtered(&by_channel(&volts))
                .iter()
                .zip(&limits.channels)
                .map(|(volts, limits)| slew(volts) / limits.max_slew_v_per_us)
                .collect();
            if overshoots.iter().all(|&ratio| ratio <= 1.0) {
                break;
            }
            // Whatever slew one channel gives up, its neighbours take on, so all are tightened together.
            let factor = 0.97 / largest(overshoots);
            inner.iter_mut().for_each(|limits| limits.max_slew_v_per_us *= factor);
            (volts, binds) = solve::solve(apparatus, &inner, request)?;
        }
        (by_channel(&volts), volts.chunks(channels).map(<[f64]>::to_vec).collect::<Vec<_>>(), apparatus.delay(), binds)
    };
    verify::Solution { apparatus, limits, request, commands: &ideal, electrodes: &electrodes }.meets_the_request()?;
    // The check of the electronics follows every well through the filters.
    let waveform = playable(apparatus, limits, &ideal, &[])?;
    let warnings = verify::electronics(apparatus, request, &waveform, delay)?;
    Ok(Design { waveform, ideal, delay, used_clarabel, warnings })
}
