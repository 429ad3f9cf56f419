//! Where the rows cannot resolve the curves, however well they fit: between distant switching times, and at a jump.
//!
//! There a spline gives a smooth curve with a narrow band, and nothing in the data says that it is the right one.

use super::scan::Scan;
use crate::series::{interpolate, largest, quantile};

/// A gap between switching times hides the curves if it is this many times the gaps around it, and if the qubit turns
/// by this angle within it.
const WIDE_GAP: f64 = 2.5;
const HIDDEN_ANGLE: f64 = 1.0;
/// It must also be this share of the scan. A shorter one is within a few knots, and the rows on both sides bridge it.
const LEAST_GAP: f64 = 0.09;
/// The gaps on each side that a gap is compared with.
const GAPS_AROUND: usize = 4;

/// A jump is looked for over these many resolution lengths on each side.
const JUMP_WIDTHS: [f64; 3] = [1.0, 1.7, 3.0];
/// A jump is looked for over no more than this share of the scan.
const WIDEST_JUMP: f64 = 0.07;
/// It is a change of this many error bars, beyond the slope that the curve has on either side.
const JUMP_SIGMAS: f64 = 5.0;
/// That slope is less than this share of the jump's own, for an ion at rest and for a moving one. A beam's flanks go on
/// sloping, and a wobble of the velocity leaves 0.4.
const GENTLE_AT_REST: f64 = 0.4;
const GENTLE_IN_MOTION: f64 = 0.15;
/// A spline rings beside a jump by this share of it, and settles over this many of the jump's half-widths.
const RINGING: f64 = 0.04;
const SETTLING: f64 = 3.0;
/// A slight jump is smoothed over this share of the scan on each side. It leaves a miss of up to about seven error bars,
/// and a doubt of this many brings that under four.
const SMOOTHED_OVER: f64 = 0.1;
const HIDDEN_JUMP_SIGMAS: f64 = 1.7;

/// For each of `times`, whether it lies before the first switch-off or within a wide gap. `rate` is the linewidth.
pub(super) fn are_hidden(scan: &Scan, times: &[f64], rate: f64) -> Vec<bool> {
    let edges = scan.edges();
    let gaps: Vec<f64> = edges.array_windows().map(|[a, b]| b - a).collect();
    let is_wide = |gap: usize| {
        let around =
            (gap.saturating_sub(GAPS_AROUND)..gaps.len().min(gap + GAPS_AROUND + 1)).filter(|&other| other != gap);
        let is_before_the_first = gap == 0 && scan.times[0] > edges[0];
        // Scattered windows overlap, so each time is within some of them.
        is_before_the_first
            || !scan.is_scattered()
                && gaps[gap] > LEAST_GAP * (scan.span.1 - scan.span.0)
                && gaps[gap] * rate > HIDDEN_ANGLE
                && gaps[gap] > WIDE_GAP * quantile(around.map(|other| gaps[other]), 0.7)
    };
    let wide: Vec<bool> = (0..gaps.len()).map(is_wide).collect();
    // A gap holds its first edge only if that is the switch-on, at which nothing is measured.
    let is_hidden = |&time: &f64| {
        let gap = edges.partition_point(|&edge| edge <= time).clamp(1, gaps.len()) - 1;
        wide[gap] && time < edges[gap + 1] && (gap == 0 || time > edges[gap])
    };
    times.iter().map(is_hidden).collect()
}

/// What jumps in a curve do to it, at each of its times.
pub(super) struct Jumps {
    /// Whether the time is within one.
    pub is_within: Vec<bool>,
    /// How far off the curve may be there, beyond its error bar.
    pub doubt: Vec<f64>,
}

impl Jumps {
    /// Of `values` ± `errors` at increasing `times`, where a change faster than `resolution` is smoothed.
    pub fn find(times: &[f64], values: &[f64], errors: &[f64], resolution: f64, is_at_rest: bool) -> Self {
        let gentle = if is_at_rest { GENTLE_AT_REST } else { GENTLE_IN_MOTION };
        let mut jumps = Self { is_within: vec![false; times.len()], doubt: vec![0.0; times.len()] };
        let (first, last) = (times[0], times[times.len() - 1]);
        for half_width in JUMP_WIDTHS.map(|lengths| (lengths * resolution).min(WIDEST_JUMP * (last - first))) {
            let sharper: Vec<f64> = (0..times.len()).filter(|&i| jumps.is_within[i]).map(|i| times[i]).collect();
            let is_new = |time: f64| sharper.iter().all(|known| (known - time).abs() > half_width);
            let fits = |time: f64| time - half_width >= first && time + half_width <= last;
            for &middle in times.iter().filter(|&&time| fits(time) && is_new(time)) {
                let at = |curve: &[f64], widths: f64| interpolate(times, curve, middle + widths * half_width);
                let change = |from: f64, to: f64| (at(values, to) - at(values, from)).abs();
                // Each side in two halves, or a rise and a fall over a beam's peak would cancel.
                let beside = 2.0 * largest([-3.0, -2.0, 1.0, 2.0].map(|from| change(from, from + 1.0)));
                let own = change(-1.0, 1.0);
                if beside > gentle * own || own - beside < JUMP_SIGMAS * at(errors, -1.0).hypot(at(errors, 1.0)) {
                    continue;
                }
                for (index, time) in times.iter().enumerate() {
                    let beyond = (time - middle).abs() / half_width - 1.0;
                    jumps.is_within[index] |= beyond <= 0.0;
                    let share = if beyond <= 0.0 { 0.25 } else { RINGING * (-beyond / SETTLING).exp() };
                    jumps.doubt[index] = jumps.doubt[index].max(share * own);
                }
            }
        }
        if is_at_rest {
            jumps.suspect_every_change(times, values, errors);
        }
        jumps
    }

    /// Adds the doubt that a slight change is a jump too, which the rows are too few to show as one.
    ///
    /// That suits an ion at rest. Within a beam's flank it would only widen the bands of a curve that is known to be smooth.
    fn suspect_every_change(&mut self, times: &[f64], values: &[f64], errors: &[f64]) {
        let reach = SMOOTHED_OVER * (times[times.len() - 1] - times[0]);
        for (index, &time) in times.iter().enumerate() {
            let change = (interpolate(times, values, time + reach) - interpolate(times, values, time - reach)).abs();
            self.doubt[index] = self.doubt[index].max((change / 2.0).min(HIDDEN_JUMP_SIGMAS * errors[index]));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::series::linspace;

    #[test]
    fn a_step_is_a_jump_and_a_beams_flank_is_not() {
        let (times, errors) = (linspace(0.0, 100.0, 501), vec![1e-3; 501]);
        let jumps = |curve: fn(f64) -> f64| {
            Jumps::find(&times, &times.iter().map(|&t| curve(t)).collect::<Vec<_>>(), &errors, 2.0, false)
        };
        assert!(!jumps(|t| (-((t - 50.0) / 12.0).powi(2)).exp()).is_within.contains(&true));
        let step = jumps(|t| 0.05 * (t - 40.0).tanh());
        assert!(step.is_within[200] && !step.is_within[300] && step.doubt[200] > 0.02 && step.doubt[450] < 1e-3);
    }
}
