//! An electrode's voltage as a quintic spline that starts and ends at rest.
//!
//! Every circuit here has only poles, up to four. So the command that gives an electrode the voltage y is
//! u = c₀y + c₁y′ + … + c₄y⁗, and a quintic is the lowest spline for which that is continuous.

/// The coefficients that shape one interval between knots.
pub(super) const ORDER: usize = 6;
/// The second difference of commands reaches over three intervals, and so over this many unknowns.
pub(super) const WIDEST_FORM: usize = ORDER + 2;

/// A linear function of one channel's unknowns: `weights` on those from `first` on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Form {
    pub first: usize,
    pub weights: [f64; WIDEST_FORM],
}

impl Form {
    /// These `weights` from `first` on.
    pub fn new(first: usize, weights: &[f64]) -> Self {
        Self { first, weights: std::array::from_fn(|index| weights.get(index).copied().unwrap_or_default()) }
    }

    /// The sum of these forms, each times its factor. The first must begin earliest.
    pub fn sum(forms: &[Self], factors: &[f64]) -> Self {
        let mut sum = Self { first: forms[0].first, weights: [0.0; WIDEST_FORM] };
        for (form, factor) in forms.iter().zip(factors) {
            let overlap = sum.weights[form.first - sum.first..].iter_mut().zip(form.weights);
            overlap.for_each(|(sum, weight)| *sum += factor * weight);
        }
        sum
    }

    /// Each unknown that it depends on, with its weight.
    pub fn terms(&self) -> impl Iterator<Item = (usize, f64)> + Clone + use<> {
        (self.first..).zip(self.weights).filter(|(_, weight)| *weight != 0.0)
    }
}

/// The knots. The first sample and the last lie outside them, where the spline is flat.
#[derive(Clone, Copy, Debug)]
pub(super) struct ElectrodeSpline {
    pub intervals: usize,
    pub samples_per_interval: usize,
    pub period: f64,
}

impl ElectrodeSpline {
    pub fn samples(&self) -> usize {
        self.intervals * self.samples_per_interval + 2
    }

    /// Of one channel. The five coefficients at each end are one unknown, which leaves the spline at rest there.
    pub fn unknowns(&self) -> usize {
        self.intervals + 2 - (ORDER - 1)
    }

    /// Σₙ `polynomial`ₙ·y⁽ⁿ⁾, at a fractional `sample`.
    pub fn form(&self, polynomial: &[f64], sample: f64) -> Form {
        let mut weights = [0.0; WIDEST_FORM];
        let place = (sample - 1.0) / self.samples_per_interval as f64;
        if place <= 0.0 || place >= self.intervals as f64 {
            weights[0] = polynomial[0];
            return Form { first: if place <= 0.0 { 0 } else { self.unknowns() - 1 }, weights };
        }
        let (interval, spacing) = (place as usize, self.samples_per_interval as f64 * self.period);
        let unknown = |coefficient: usize| coefficient.saturating_sub(ORDER - 2).min(self.unknowns() - 1);
        for offset in 0..ORDER {
            let x = place.fract() + (ORDER - 1 - offset) as f64;
            let derivatives = (0..).zip(polynomial).map(|(order, c)| c * quintic(x, order) / spacing.powi(order));
            weights[unknown(interval + offset) - unknown(interval)] += derivatives.sum::<f64>();
        }
        Form { first: unknown(interval), weights }
    }
}

/// A derivative of the quintic B-spline on the knots 0 to 6: B(x) = Σₖ (−1)ᵏ C(6, k) (x − k)₊⁵ / 5!.
fn quintic(x: f64, order: i32) -> f64 {
    const SIGNED_BINOMIALS: [f64; ORDER] = [1.0, -6.0, 15.0, -20.0, 15.0, -6.0];
    const FACTORIALS: [f64; ORDER] = [1.0, 1.0, 2.0, 6.0, 24.0, 120.0];
    let power = 5 - order;
    let begun = (0..).map(f64::from).zip(SIGNED_BINOMIALS).filter(|(knot, _)| x >= *knot);
    begun.map(|(knot, binomial)| binomial * (x - knot).powi(power)).sum::<f64>() / FACTORIALS[power as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivatives_match_finite_differences_and_the_ends_are_at_rest() {
        let spline = ElectrodeSpline { intervals: 9, samples_per_interval: 4, period: 0.3 };
        let derivative = |order: usize, sample: f64| {
            let polynomial: Vec<f64> = (0..=order).map(|power| f64::from(u8::from(power == order))).collect();
            spline
                .form(&polynomial, sample)
                .terms()
                .map(|(unknown, weight)| weight * (unknown as f64).cos())
                .sum::<f64>()
        };
        for order in 0..5 {
            for sample in [1.5, 7.3, 20.1, 36.2] {
                let difference = (derivative(order, sample + 1e-4) - derivative(order, sample - 1e-4)) / (2e-4 * 0.3);
                assert!((difference - derivative(order + 1, sample)).abs() < 1e-6, "{order} at {sample}");
            }
            for [inside, outside] in [[1.0 + 1e-9, 0.0], [37.0 - 1e-9, 38.0]] {
                assert!((derivative(order, inside) - derivative(order, outside)).abs() < 1e-8);
            }
        }
    }
}
