//! A Gaussian laser beam crossing the trap axis.

use std::f64::consts::{PI, TAU};

/// A Gaussian beam, as in de Clercq et al., Nat. Commun. 7, 11218 (2016), equations 9 and 10.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Beam {
    /// Wavelength.
    pub wavelength: f64,
    /// The 1/e² intensity radius at the focus.
    pub waist: f64,
    /// Where the trap axis cuts the beam, measured from the waist along the light: negative before it.
    pub focus_distance: f64,
    /// The angle from the direction of the light to the trap's +z axis, in radians.
    pub angle: f64,
    /// Where on the trap axis the beam's centre lies.
    pub centre: f64,
    /// The Rabi frequency there.
    pub peak_rabi: f64,
    /// The share of the peak that is in a broad pedestal, which has the main beam's phase.
    pub pedestal_fraction: f64,
    /// How many times wider than the main beam the pedestal is.
    pub pedestal_width: f64,
}

impl Beam {
    /// The published beam. Its waist is assumed.
    pub fn eth() -> Self {
        Self {
            wavelength: 0.729_35,
            waist: 30.0,
            focus_distance: -2270.0,
            angle: 0.75 * PI,
            centre: 0.0,
            peak_rabi: TAU * 0.3,
            pedestal_fraction: 0.0,
            pedestal_width: 3.0,
        }
    }

    /// 2π over the wavelength.
    pub fn wavenumber(&self) -> f64 {
        TAU / self.wavelength
    }

    /// The Rayleigh range.
    pub fn rayleigh_range(&self) -> f64 {
        PI * self.waist.powi(2) / self.wavelength
    }

    /// The point `z` of the trap axis in the beam's frame: along the light, and across it.
    fn coordinates(&self, z: f64) -> (f64, f64) {
        let (sin, cos) = self.angle.sin_cos();
        (self.focus_distance + (z - self.centre) * cos, (z - self.centre) * sin)
    }

    fn radius(&self, along: f64) -> f64 {
        self.waist * (along / self.rayleigh_range()).hypot(1.0)
    }

    /// The distance along the trap axis from the centre to where the main beam's Ω has fallen by e.
    pub fn axial_radius(&self) -> f64 {
        self.radius(self.focus_distance) / self.angle.sin().abs()
    }

    /// The Rabi frequency at `z`.
    pub fn rabi(&self, z: f64) -> f64 {
        let (along, across) = self.coordinates(z);
        let radius = self.radius(along);
        let exponent = -(across / radius).powi(2);
        let profile = (1.0 - self.pedestal_fraction) * exponent.exp()
            + self.pedestal_fraction * (exponent / self.pedestal_width.powi(2)).exp();
        self.peak_rabi * self.radius(self.focus_distance) / radius * profile
    }

    /// The optical phase at `z`, with its Gouy and curvature terms, less a constant.
    pub fn phase(&self, z: f64) -> f64 {
        let (along, across) = self.coordinates(z);
        let range = self.rayleigh_range();
        let curvature = along / (along * along + range * range);
        self.wavenumber() * (along - self.focus_distance + 0.5 * across * across * curvature) - (along / range).atan()
    }

    /// The phase's gradient along and across the light.
    fn wavevector(&self, z: f64) -> (f64, f64) {
        let (along, across) = self.coordinates(z);
        let (k, range) = (self.wavenumber(), self.rayleigh_range());
        let square = along * along + range * range;
        let bending = 0.5 * across * across * (range * range - along * along) / (square * square);
        (k * (1.0 + bending) - range / square, k * across * along / square)
    }

    /// dφ/dz: an ion moving at v is resonant at this times v.
    pub fn doppler_slope(&self, z: f64) -> f64 {
        let (along, across) = self.wavevector(z);
        along * self.angle.cos() + across * self.angle.sin()
    }

    /// The slope if the wavefronts were flat.
    pub fn plane_wave_slope(&self) -> f64 {
        self.wavenumber() * self.angle.cos()
    }

    /// The slope k′z + k of de Clercq et al., which counts the curvature twice.
    pub fn published_slope(&self, z: f64) -> f64 {
        let step = 1e-2 * self.waist;
        let bend = (self.doppler_slope(z + step) - self.doppler_slope(z - step)) / (2.0 * step);
        self.doppler_slope(z) + (z - self.centre) * bend
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    #[test]
    fn the_three_doppler_models_give_the_reference_shifts() {
        let beam = Beam::eth();
        let shift_mhz = |slope: f64| slope * 2.8 / TAU;
        assert!((shift_mhz(beam.doppler_slope(50.0)) + 2.7255).abs() < 1e-4);
        assert!((shift_mhz(beam.published_slope(50.0)) + 2.7365).abs() < 1e-4);
        assert!((shift_mhz(beam.plane_wave_slope()) + 2.7146).abs() < 1e-4);
    }

    #[test]
    fn the_amplitude_falls_by_e_at_the_radius() {
        let beam = Beam { angle: PI / 2.0, focus_distance: 0.0, centre: 7.0, ..Beam::eth() };
        assert!((beam.rabi(37.0) / beam.peak_rabi - (-1f64).exp()).abs() < 1e-12);
        assert_eq!(Beam { pedestal_fraction: 0.25, ..beam }.rabi(7.0), beam.peak_rabi);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn the_slope_is_the_phases_derivative(z in -200.0..200.0, focus_distance in -9e3..9e3, angle in 0.2..3.0) {
            let beam = Beam { focus_distance, angle, centre: 12.0, ..Beam::eth() };
            let difference = (beam.phase(z + 1e-3) - beam.phase(z - 1e-3)) / 2e-3;
            prop_assert!((difference - beam.doppler_slope(z)).abs() < 1e-7);
        }
    }
}
