//! The arbitrary waveform generator's DAC.

/// A sample-and-hold DAC with a symmetric range.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Awg {
    /// How long each sample is held.
    pub sample_period: f64,
    /// The largest output, of either sign.
    pub range: f64,
    /// Resolution.
    pub bits: u32,
}

impl Awg {
    /// ±9 V as published; 200 ns and 16 bits are assumed.
    pub const ETH: Self = Self { sample_period: 0.2, range: 9.0, bits: 16 };

    /// The voltage between neighbouring codes.
    pub fn step(&self) -> f64 {
        self.range / (2f64.powi(self.bits as i32 - 1) - 1.0)
    }

    /// What the DAC puts out when asked for `volts`.
    pub fn output(&self, volts: f64) -> f64 {
        ((volts / self.step()).round() * self.step()).clamp(-self.range, self.range)
    }

    /// Rounds one channel to DAC codes, and moves the rounding noise above the filter's corner.
    ///
    /// Second-order error feedback moves no sample by more than two steps, and keeps the first and the last. It knows
    /// nothing of the trap, and behind a gentle filter its noise heats the ion. Designs choose their codes for the ion.
    pub fn shape_noise(&self, volts: &mut [f64]) {
        let Some((&mut first, rest)) = volts.split_first_mut() else { return };
        let Some((_, inner)) = rest.split_last_mut() else { return };
        let half_step = self.step() / 2.0;
        // The first sample has been held for ever, so its rounding error is an offset and not a kick.
        let offset = self.output(first) - first;
        let (mut last, mut before_last) = (0.0, 0.0);
        let count = inner.len() as f64;
        for (index, sample) in inner.iter_mut().enumerate() {
            let wanted = *sample + offset * (1.0 - index as f64 / count) - 2.0 * last + before_last;
            *sample = self.output(wanted);
            (before_last, last) = (last, (*sample - wanted).clamp(-half_step, half_step));
        }
    }

    /// The most that [`Awg::shape_noise`], or a design's choice of codes, moves a sample.
    pub fn shaping_margin(&self) -> f64 {
        2.5 * self.step()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Electronics;

    #[test]
    fn shaping_beats_plain_rounding_behind_the_filter() {
        let awg = Awg::ETH;
        let exact: Vec<f64> = (0..2000).map(|k| 3.0 * (k as f64 * 0.004).sin()).collect();
        let rounded: Vec<f64> = exact.iter().map(|&v| awg.output(v)).collect();
        let mut shaped = exact.clone();
        awg.shape_noise(&mut shaped);
        assert!(shaped.iter().zip(&exact).all(|(a, b)| (a - b).abs() <= awg.shaping_margin()));
        assert!(shaped[1..1999].iter().all(|&v| v == awg.output(v)));

        let filter = Electronics::new_board().sampled(awg.sample_period);
        let jitter = |volts: &[f64]| {
            let error: Vec<f64> = volts.iter().zip(&exact).map(|(a, b)| a - b).collect();
            filter.respond(&error).windows(2).map(|w| (w[1] - w[0]).powi(2)).sum::<f64>().sqrt()
        };
        assert!(jitter(&shaped) < jitter(&rounded) / 4.0);
    }
}
