//! Every constant that steers the search, with its reason. None of them enters the model or the error bars.
//!
//! They were chosen on the awkward scans of `tests/everyday/awkward.rs`, on rough scans and on the reference files.

use super::horizon::Approach;
use super::misfit::Leniency;
pub(super) use crate::evidence::DECISIVE;

// The ranking (`search.rs`, `attempt.rs`).

/// A rough fit is finished if its χ² is within this of the leader's. It still has the smoothness that was chosen for
/// another fit, so it is allowed four times the decisive odds.
pub(super) const WITHIN_REACH: f64 = 2.0 * 4.0 * DECISIVE;
/// A coarse basis may miss populations by 2%.
pub(super) const COARSE_FIT: Leniency = Leniency { slack: 0.02, worst_miss: f64::INFINITY, miss_variance: 3.0 };
/// Setting a row aside costs as much log-evidence as missing it by four error bars.
pub(super) const OUTLIER_COST: f64 = 8.0;
/// Rows are judged afresh after each refit, this many times at most.
pub(super) const MOST_JUDGEMENTS: usize = 3;
/// Ω has turned back if it passes zero by this share of its peak. Noise in the wings of a good scan is less.
pub(super) const TURNED_BACK: f64 = 0.05;

// The heuristics (`starts.rs`, `gaps.rs`).

/// The first suits most scans. The second has finer knots for a fast chirp, and the third is stiffer for noisy rows.
pub(super) const APPROACHES: [Approach; 3] = [
    Approach { intervals: 18, stride: 0.5, starts: 3, lead: 0.0, freedom: 1.0, dephases: false },
    Approach { intervals: 28, stride: 0.3, starts: 8, lead: 0.7, freedom: 2.0, dephases: false },
    Approach { intervals: 12, stride: 0.2, starts: 12, lead: 0.3, freedom: 0.3, dephases: false },
];
/// The drive is tried as constant over these first shares of the switch-off times, but over no fewer than this many.
pub(super) const STEADY_SHARES: [f64; 2] = [0.35, 0.12];
pub(super) const FEWEST_STEADY_TIMES: usize = 3;
/// With fewer shots in a row than this, and a p-value below this, a fit may be lost although it is `ok`.
pub(super) const FEW_SHOTS: f64 = 30.0;
pub(super) const SUSPECT_P_VALUE: f64 = 0.2;
/// A lost walk has followed a slower turn than the true one, so stronger beams are tried too.
pub(super) const BEAM_STRENGTHS: [f64; 4] = [1.0, 1.4, 1.9, 2.5];
/// The times have a gap where a step between them is this many of the usual ones: where one time is missing.
pub(super) const GAP_STEPS: f64 = 1.9;
/// The drive has a gap where it is below this share of its peak.
pub(super) const DARK_DRIVE: f64 = 0.15;
/// Each gap takes three or four starts, so only the first few are tried.
pub(super) const MOST_GAPS: usize = 3;

// The first guesses of a walk (`guesses.rs`).

/// A rise time, in units of the one seen, that stands for a constant drive.
pub(super) const STEADY: f64 = 1e3;
/// The first guesses' rise times in those units, and the slopes of their resonance in units of 1/rise².
pub(super) const GUESSED_RISES: [f64; 3] = [0.6, 1.2, STEADY];
pub(super) const GUESSED_SLOPES: [f64; 7] = [0.0, 0.7, -0.7, 2.0, -2.0, 5.0, -5.0];
/// A chirp this steep needs twice the area for the same loss.
pub(super) const HALVING_SLOPE: f64 = 5.0;
/// A guessed drive stops growing this many rise times after the onset.
pub(super) const GROWS_FOR: f64 = 0.7;
/// Its resonance is at the onset's detuning this many rise times before the onset, where the loss was gathered.
pub(super) const RESONANT_BEFORE: f64 = 0.8;
/// A guessed resonance slopes only between these numbers of rise times from that moment.
pub(super) const SLOPES_WITHIN: (f64, f64) = (-3.0, 2.0);
/// Where free precession is seen, this many resonances are guessed, within this share of the Nyquist frequency.
pub(super) const GUESSED_RESONANCES: (usize, usize) = (3, 40);
pub(super) const BELOW_NYQUIST: f64 = 0.9;

// The walk (`horizon.rs`).

/// A scan of very many cycles is slow even when all is well. So the budget is at least this many walks without a misfit.
pub(super) const WALKS_PER_BUDGET: usize = 20;
/// Readout errors stay above this during the search, so that no single count can steer it.
pub(super) const WALK_READOUT_FLOOR: f64 = 3e-3;
/// A search with nuisances is lost once each row so far misses by this much beyond its noise and the slack.
pub(super) const LOST_MISFIT: f64 = 0.6;
/// Any search that misses by that much follows noise once it turns this many times faster than the scan can resolve.
pub(super) const RUNAWAY: f64 = 2.0;
/// Until the peak of Ω has been seen, the nuisances are scaled to this many times Ω at the onset.
pub(super) const PEAK_OVER_ONSET: f64 = 5.0;

/// The search's prior lets Ω reach this many times its value at the onset, or this many times the most seen so far.
pub(super) const RABI_ROOM: [f64; 2] = [3.0, 1.5];
/// It lets the resonance vary by a quarter of the scanned range, but by this range of phases over one interval.
pub(super) const RESONANCE_PHASES: (f64, f64) = (1.0, 30.0);
/// It extrapolates both over about this many intervals.
pub(super) const EXTRAPOLATED_INTERVALS: f64 = 5.0;
/// A stride reaches a little further than asked, so that rounding does not drop a time that lies right at its end.
pub(super) const STRIDE_SLACK: f64 = 1.1;
/// A step's misfit may be this many standard deviations above what noise gives.
pub(super) const ACCEPTED_SIGMAS: f64 = 4.0;
/// A step of very few rows is judged as if its misfit had this variance.
pub(super) const LEAST_MISFIT_VARIANCE: f64 = 4.0;

// The refinement (`refine.rs`).

/// A readout error stays above this, so that its logarithm is finite.
pub(super) const FINAL_READOUT_FLOOR: f64 = 1e-7;
/// The integration error is kept to this share of the smallest projection noise, within these bounds.
pub(super) const INTEGRATION_SHARE: f64 = 0.02;
pub(super) const INTEGRATION_ERRORS: (f64, f64) = (1e-6, 1e-3);
/// Knots that remove less than this share of a misfit are chasing something that the model lacks.
pub(super) const CURING_SHARE: f64 = 0.25;
/// A term has enough knots once more of them move it by less than this many error bars.
pub(super) const SETTLED_SHIFT: f64 = 0.5;
/// Until its smoothness is chosen, a respaced term is correlated over one part in this many of the window.
pub(super) const CORRELATED_PARTS: f64 = 5.0;
