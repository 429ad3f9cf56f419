//! A smooth spline that starts and ends at rest, from which an electrode's voltage and its command both follow.
//!
//! Behind a filter N(s)/D(s), the command D·x gives the electrode N·x. Most filters have only poles, and then x is the electrode's
//! voltage itself. The command is continuous if the spline's degree is above that of D, so a board's four poles take a quintic.

use smallvec::SmallVec;

/// The coefficients that shape one interval of a quintic.
pub(super) const QUINTIC: usize = 6;

/// A linear function of one channel's unknowns: `weights` on those from `first` on.
#[derive(Clone, Debug)]
pub(super) struct Form {
    pub first: usize,
    /// The second difference of a quintic's commands reaches over three intervals. That many need no allocation.
    pub weights: SmallVec<[f64; QUINTIC + 2]>,
}

impl Form {
    /// These `weights` from `first` on.
    pub fn new(first: usize, weights: &[f64]) -> Self {
        Self { first, weights: SmallVec::from_slice(weights) }
    }

    /// The sum of these forms, each times its factor. The first must begin earliest.
    pub fn sum<'a>(forms: impl IntoIterator<Item = &'a Self>, factors: &[f64]) -> Self {
        let mut forms = forms.into_iter().peekable();
        let mut sum = Self::new(forms.peek().map_or(0, |form| form.first), &[]);
        for (form, factor) in forms.zip(factors) {
            let shift = form.first - sum.first;
            sum.weights.resize(sum.weights.len().max(shift + form.weights.len()), 0.0);
            sum.weights[shift..].iter_mut().zip(&form.weights).for_each(|(sum, weight)| *sum += factor * weight);
        }
        sum
    }

    /// Each unknown that it depends on, with its weight.
    pub fn terms(&self) -> impl Iterator<Item = (usize, f64)> + Clone {
        (self.first..).zip(self.weights.iter().copied()).filter(|(_, weight)| *weight != 0.0)
    }
}

/// The knots. The first `lead` samples and the last one lie outside them, where the spline is flat.
#[derive(Clone, Copy, Debug)]
pub(super) struct ElectrodeSpline {
    /// The coefficients that shape one interval, which are one more than the degree. It is even.
    pub order: usize,
    pub lead: usize,
    pub intervals: usize,
    pub samples_per_interval: usize,
    pub period: f64,
}

impl ElectrodeSpline {
    pub fn samples(&self) -> usize {
        self.lead + self.intervals * self.samples_per_interval + 1
    }

    /// Of one channel. At each end, all but one of an interval's coefficients are one unknown, which leaves the spline at rest there.
    pub fn unknowns(&self) -> usize {
        self.intervals + 2 - (self.order - 1)
    }

    /// Σₙ `polynomial`ₙ·x⁽ⁿ⁾, at a fractional `sample`.
    pub fn form(&self, polynomial: &[f64], sample: f64) -> Form {
        let place = (sample - self.lead as f64) / self.samples_per_interval as f64;
        if place <= 0.0 || place >= self.intervals as f64 {
            return Form::new(if place <= 0.0 { 0 } else { self.unknowns() - 1 }, &polynomial[..1]);
        }
        let (interval, spacing) = (place as usize, self.samples_per_interval as f64 * self.period);
        let unknown = |coefficient: usize| coefficient.saturating_sub(self.order - 2).min(self.unknowns() - 1);
        let mut weights = SmallVec::from_elem(0.0, unknown(interval + self.order - 1) - unknown(interval) + 1);
        for offset in 0..self.order {
            let x = place.fract() + (self.order - 1 - offset) as f64;
            let terms = polynomial.iter().take(self.order).enumerate();
            let derivatives = terms.map(|(n, c)| c * b_spline(self.order, x, n) / spacing.powi(n as i32));
            weights[unknown(interval + offset) - unknown(interval)] += derivatives.sum::<f64>();
        }
        Form { first: unknown(interval), weights }
    }
}

/// A `derivative` of the B-spline on the knots 0 to m = `order`: B(x) = Σₖ (−1)ᵏ C(m, k) (x − k)₊ᵐ⁻¹ / (m − 1)!.
fn b_spline(order: usize, x: f64, derivative: usize) -> f64 {
    // Far out, the terms are huge and cancel. But the spline is symmetric.
    if x > (order / 2).max(QUINTIC) as f64 {
        return (-1f64).powi(derivative as i32) * b_spline(order, order as f64 - x, derivative);
    }
    let (power, mut signed_binomial, mut sum) = (order - 1 - derivative, 1.0, 0.0);
    for knot in (0..order).map(|knot| knot as f64).take_while(|&knot| x >= knot) {
        sum += signed_binomial * (x - knot).powi(power as i32);
        signed_binomial = -signed_binomial * (order as f64 - knot) / (knot + 1.0);
    }
    sum / (1..=power).map(|factor| factor as f64).product::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivatives_match_finite_differences_and_the_ends_are_at_rest() {
        [QUINTIC, 12].into_iter().for_each(is_smooth_and_rests);
    }

    fn is_smooth_and_rests(order: usize) {
        let intervals = order + 3;
        let spline = ElectrodeSpline { order, lead: 1, intervals, samples_per_interval: 4, period: 0.3 };
        let end = spline.samples() as f64 - 1.0;
        let derivative = |order: usize, sample: f64| {
            let polynomial: Vec<f64> = (0..=order).map(|power| f64::from(u8::from(power == order))).collect();
            let form = spline.form(&polynomial, sample);
            form.terms().map(|(unknown, weight)| weight * (unknown as f64).cos()).sum::<f64>()
        };
        for order in 0..order - 1 {
            for sample in [1.5, 7.3, 20.1, 36.2] {
                let difference = (derivative(order, sample + 1e-4) - derivative(order, sample - 1e-4)) / (2e-4 * 0.3);
                assert!((difference - derivative(order + 1, sample)).abs() < 1e-6, "{order} at {sample}");
            }
            for [inside, outside] in [[1.0 + 1e-9, 0.0], [end - 1e-9, end + 1.0]] {
                assert!((derivative(order, inside) - derivative(order, outside)).abs() < 1e-8);
            }
        }
    }
}
