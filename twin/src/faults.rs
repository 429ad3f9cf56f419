//! The faults of a working lab. Each is off by default.

/// All that makes one shot, or one minute, differ from the next.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    /// The ion's thermal motion.
    pub thermal: Thermal,
    /// The standard deviation of the light's amplitude from shot to shot, as a fraction.
    pub rabi_noise: f64,
    /// That of its frequency.
    pub frequency_noise: f64,
    /// The drift of the logarithm of its amplitude.
    pub rabi_drift: Walk,
    /// The drift of its frequency.
    pub frequency_drift: Walk,
    /// The drift of the beam's centre along the trap axis.
    pub pointing_drift: Walk,
    /// How the light's amplitude depends on its detuning.
    pub modulator: Modulator,
    /// The detuning at which a resting ion in faint light is resonant.
    pub zero: f64,
    /// The shift of the resonance at the beam's peak. It follows the intensity.
    pub light_shift: f64,
    /// The change of the qubit's frequency along the axis, from zero at the beam's centre.
    pub field_gradient: f64,
    /// How much later than asked the light is switched, against the waveform.
    pub latency: f64,
    /// What takes the ion away.
    pub collisions: Collisions,
}

/// One mode of motion in a thermal state.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Thermal {
    /// The mean number of quanta n̄.
    pub quanta: f64,
    /// The Lamb-Dicke factor η.
    pub lamb_dicke: f64,
}

/// A random walk in lab time, from zero at the start of the run.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Walk {
    /// Its standard deviation after one second. That grows as the square root of the time.
    pub per_root_second: f64,
}

/// An acousto-optic modulator, whose efficiency changes across its band.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Modulator {
    /// The fractional change of Ω for each rad/µs.
    pub slope: f64,
    /// The detuning at which Ω is the beam's own.
    pub centre: f64,
    /// The time that its rise takes from the start of every pulse.
    pub rise: f64,
}

/// Collisions with the background gas. Times are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Collisions {
    /// The rate of those that leave the ion dark for a while.
    pub dark_rate: f64,
    /// For how long.
    pub dark_duration: f64,
    /// The rate of those that knock it out of the trap.
    pub loss_rate: f64,
    /// A lab time at which it is lost for certain.
    pub lost_at: Option<f64>,
}

impl Thermal {
    /// The share of shots that [`Thermal::levels`] may leave out.
    const TAIL: f64 = 1e-7;

    /// The factor on Ω in each Fock state n, and the chance of that state.
    ///
    /// Ωₙ/Ω₀ = Lₙ(η²), where (n + 1)·Lₙ₊₁(x) = (2n + 1 − x)·Lₙ(x) − n·Lₙ₋₁(x), and Pₙ = n̄ⁿ/(n̄ + 1)ⁿ⁺¹.
    pub(crate) fn levels(&self) -> Vec<(f64, f64)> {
        let x = self.lamb_dicke.powi(2);
        if x == 0.0 {
            return vec![(1.0, 1.0)];
        }
        let ratio = self.quanta / (self.quanta + 1.0);
        let mut levels = Vec::new();
        let (mut previous, mut laguerre) = (0.0, 1.0);
        let mut this_or_higher = 1.0;
        while this_or_higher > Self::TAIL {
            let n = levels.len() as f64;
            levels.push((laguerre, this_or_higher * (1.0 - ratio)));
            (previous, laguerre) = (laguerre, ((2.0 * n + 1.0 - x) * laguerre - n * previous) / (n + 1.0));
            this_or_higher *= ratio;
        }
        levels
    }

    /// The mean of that factor, which is exp(−η²·n̄).
    pub(crate) fn mean_factor(&self) -> f64 {
        (-self.lamb_dicke.powi(2) * self.quanta).exp()
    }
}

impl Modulator {
    /// The factor on Ω at `detuning`.
    pub(crate) fn gain(&self, detuning: f64) -> f64 {
        (1.0 + self.slope * (detuning - self.centre)).max(0.0)
    }
}

impl Faults {
    /// Whether any of them acts on the drive, so that rows cannot share a trajectory.
    pub(crate) fn disturb_the_drive(&self) -> bool {
        let sizes = [
            self.thermal.quanta * self.thermal.lamb_dicke,
            self.rabi_noise,
            self.frequency_noise,
            self.rabi_drift.per_root_second,
            self.frequency_drift.per_root_second,
            self.pointing_drift.per_root_second,
            self.modulator.slope,
            self.zero,
            self.light_shift,
            self.latency,
        ];
        sizes.iter().any(|&size| size != 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_laguerre_factors_have_their_closed_forms() {
        let thermal = Thermal { quanta: 12.0, lamb_dicke: 0.2 };
        let (levels, x) = (thermal.levels(), 0.04);
        assert!((levels[3].0 - (1.0 - 3.0 * x + 1.5 * x * x - x * x * x / 6.0)).abs() < 1e-14);
        let mean: f64 = levels.iter().map(|(factor, chance)| factor * chance).sum();
        assert!((mean - thermal.mean_factor()).abs() < 1e-6);
    }
}
