//! What the check can find wrong, and how it says so: the cause, the time and the key to change.

use super::crystal_flaw::CrystalFlaw;
use super::playback::PeakLoad;
use super::{Check, Origin};
use crate::DesignError;
use iontwin_hardware_models::space::Parts;
use iontwin_hardware_models::{RadialModes, Trap};
use std::f64::consts::TAU;

/// Wells and channels count from 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Flaw {
    WellLost { position: f64 },
    Position { well: usize, distance: f64, allowed: f64 },
    End { well: usize, distance: f64 },
    Frequency { well: usize, fraction: f64, allowed: f64 },
    Depth { well: usize, depth: f64 },
    Escape { well: usize, energy: f64, depth: f64 },
    Excitation { well: usize, quanta: f64, frequency: f64 },
    ElectrodeSlew { channel: usize, slew: f64 },
    RadialLoss { position: f64 },
    OffNull { well: usize, distance: f64, allowed: f64 },
    Unstable { well: usize, q: f64 },
    ModesCross { well: usize, frequency: f64 },
    RadialModes { well: usize, found: RadialModes },
    Crystal(CrystalFlaw),
}

/// Why a waveform did not pass.
#[derive(Clone, Debug)]
pub(crate) struct Rejection {
    /// `None` if it could not even be played.
    pub flaw: Option<Flaw>,
    pub error: DesignError,
}

impl From<DesignError> for Rejection {
    fn from(error: DesignError) -> Self {
        Self { flaw: None, error }
    }
}

impl From<Rejection> for DesignError {
    fn from(rejection: Rejection) -> Self {
        rejection.error
    }
}

impl PeakLoad {
    pub fn saturation(&self) -> Option<String> {
        let Self { over_limit, channel, time } = *self;
        (over_limit > 1.0).then(|| {
            format!(
                "The op-amp of channel {} saturates: at {time:.2} µs it is asked for {over_limit:.1} times its current limit, `nominal.filter.current_limit_ma`",
                channel + 1
            )
        })
    }
}

impl Flaw {
    /// Why `volts` make no well near `position`: along the axis, or only across it.
    pub fn of_a_loss(trap: &Trap, volts: &[f64], position: f64) -> Self {
        let (axis, local) = (trap.axis(), trap.local(trap.ion, volts, &trap.null(position), Parts::All));
        let is_held_along = local.hessian[(axis, axis)] * trap.size() > 2.0 * local.gradient[axis].abs();
        if trap.in_space().is_some() && is_held_along {
            Self::RadialLoss { position }
        } else {
            Self::WellLost { position }
        }
    }

    /// The angular frequency of the mode that is left hot, if that is the flaw.
    pub(super) fn hot_mode(self) -> Option<f64> {
        match self {
            Self::Excitation { frequency, .. } | Self::Crystal(CrystalFlaw::Hot { frequency, .. }) => Some(frequency),
            _ => None,
        }
    }

    pub(super) fn explain(self, time_us: f64, check: &Check, load: &PeakLoad) -> Rejection {
        let error = match (self, load.saturation()) {
            (Self::WellLost { position }, None) => DesignError::WellLost { time_us, position_um: position },
            (_, saturation) => {
                let mend = saturation.map_or(String::new(), |saturation| saturation + ". ") + &self.mend(check);
                DesignError::Unsafe { time_us, cause: self.cause(check), mend }
            }
        };
        Rejection { flaw: Some(self), error }
    }

    pub fn cause(self, check: &Check) -> String {
        let request = check.request;
        match self {
            Self::Crystal(flaw) => flaw.cause(check),
            Self::WellLost { position } => format!("the well near {position:.1} µm is lost"),
            Self::Position { well, distance, allowed } => {
                format!("well {} is {distance:.2} µm from its plan, where {allowed:.2} µm are allowed", well + 1)
            }
            Self::End { well, distance } => format!("well {} rests {distance:.2} µm from its planned place", well + 1),
            Self::Frequency { well, fraction, allowed } => format!(
                "the frequency of well {} is {:.1}% off, where {:.1}% are allowed",
                well + 1,
                100.0 * fraction,
                100.0 * allowed
            ),
            Self::Depth { well, depth } => {
                format!("well {} is {depth:.4} eV deep, under the depth limit of {} eV", well + 1, request.least_depth)
            }
            Self::Escape { well, energy, depth } => {
                format!("the ion has {energy:.3} eV, and well {} is only {depth:.3} eV deep", well + 1)
            }
            Self::Excitation { well, quanta, .. } => format!(
                "the ion in well {} passes the excitation limit of {} quanta, and {quanta:.1} are left at the end",
                well + 1,
                request.most_quanta
            ),
            Self::ElectrodeSlew { channel, slew } => format!(
                "the electrode of channel {} slews at {slew:.4} V/µs behind its filter, over its slew limit of {} V/µs",
                check.apparatus.channel_in_words(channel),
                check.limits.channels[channel].max_slew_v_per_us
            ),
            Self::RadialLoss { position } => {
                format!(
                    "the RF no longer holds the ion across the axis near {position:.1} µm, or not within the known fields"
                )
            }
            Self::OffNull { well, distance, allowed } => {
                format!("well {} is {distance:.3} µm off the RF null, where {allowed:.3} µm are allowed", well + 1)
            }
            Self::Unstable { well, q } => {
                format!("the ion in well {} is unstable in the RF field, at a Mathieu q of {q:.2}", well + 1)
            }
            Self::ModesCross { well, frequency } => {
                format!("the axial mode of well {} crosses a radial one, at {:.3} MHz", well + 1, frequency / TAU)
            }
            Self::RadialModes { well, found } => format!(
                "the radial modes of well {} are split by {:.3} MHz and tilted by {:.1}°, which is not what was asked",
                well + 1,
                found.splitting / TAU,
                found.tilt.to_degrees()
            ),
        }
    }

    pub fn mend(self, check: &Check) -> String {
        const SLOWER: &str = "Move more slowly or more gently (`design.wells`, `design.samples`)";
        const STRONGER_RF: &str =
            "Raise `nominal.trap.rf_amplitude_v`, or ask for a lower `frequency_mhz` or `splitting_mhz`";
        let follow_the_plan = match (check.origin, check.request.precompensate) {
            (Origin::Corrected, _) => "Make `design.wells` say what it does, move more slowly".into(),
            (_, false) => format!("{SLOWER}, set `design.precompensate = true`"),
            (_, true) => format!("{SLOWER}, shorten `nominal.awg.sample_period_us`"),
        };
        let position_key = match check.origin {
            Origin::Designed => "design.position_tolerance_um",
            Origin::ToBeCorrected | Origin::Corrected => "design.correction_um",
        };
        match self {
            Self::Crystal(flaw) => flaw.mend(check),
            Self::WellLost { .. } => SLOWER.into(),
            Self::Position { .. } => format!("{follow_the_plan}, or raise `{position_key}`"),
            Self::End { .. } => {
                "Make `design.wells` start and end where the waveform does, or raise `design.position_tolerance_um`"
                    .into()
            }
            Self::Frequency { .. } => format!("{follow_the_plan}, or raise `design.frequency_tolerance`"),
            Self::Depth { .. } | Self::Escape { .. } if check.apparatus.trap.in_space().is_some() => {
                format!("{STRONGER_RF}, or lower `design.min_depth_ev`")
            }
            Self::RadialLoss { .. } | Self::ModesCross { .. } => STRONGER_RF.into(),
            Self::OffNull { .. } => format!("{follow_the_plan}, or raise `design.null_tolerance_um`"),
            Self::Unstable { .. } => "Lower `nominal.trap.rf_amplitude_v`, or raise `rf_frequency_mhz`".into(),
            Self::RadialModes { .. } => {
                "The electrodes cannot do that within their limits. Ask for a smaller `splitting_mhz` or another `tilt_deg`, or raise `design.frequency_tolerance` and `tilt_tolerance_deg`".into()
            }
            Self::Depth { .. } => "Raise `design.default_v`, or lower `design.min_depth_ev`".into(),
            Self::Escape { .. } => format!("{SLOWER}, or raise `design.default_v`"),
            Self::Excitation { .. } => format!("{SLOWER}; or raise `design.max_quanta` for a diabatic move"),
            Self::ElectrodeSlew { .. } => format!("{SLOWER}, or raise `nominal.awg.max_slew_v_per_us`"),
        }
    }
}
