//! The light that drives the qubit: one beam, or a Raman pair.

use crate::Beam;
use crate::space::{Point, Space};
use nalgebra::Vector3;

/// One standard deviation of what is known of a beam. No Doppler shift can reveal these errors.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct BeamUncertainty {
    /// Of its angle, in radians.
    pub angle: f64,
    /// Of its wavelength.
    pub wavelength: f64,
    /// Of its waist.
    pub waist: f64,
    /// Of the distance from that waist.
    pub focus_distance: f64,
    /// Of its wavefronts, as an RMS phase across the lit stretch of the axis.
    pub aberration: f64,
}

/// Ω is above a fifth of its peak over this many of the beam's radii, and an aberration has one period in that.
const ABERRATION_PERIOD: f64 = 2.54;

/// One beam, or a pair that drives a Raman transition.
///
/// The ion absorbs from the first beam and emits into the second, so the phase is φ₁ − φ₂ and the Doppler shift is
/// Δk·v. Ω is the first beam's `peak_rabi` times both beams' amplitudes, each relative to that at its own centre.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Light {
    /// The only beam, or the one that is absorbed.
    pub first: Beam,
    /// The other beam of a pair. Its `peak_rabi` is not used.
    pub second: Option<Beam>,
    /// How well each is known.
    pub uncertainty: [BeamUncertainty; 2],
    /// For a trap in space, how each is turned about the axis: from the first coordinate across it towards the second.
    pub azimuths: [f64; 2],
    /// The RMS phase by which the wavefronts depart from a Gaussian beam's: the part that is even about the centre, as
    /// a defocus is, and the part that is odd, as a coma is.
    pub aberration: [f64; 2],
}

impl From<Beam> for Light {
    fn from(first: Beam) -> Self {
        Self { first, second: None, uncertainty: Default::default(), azimuths: [0.0; 2], aberration: [0.0; 2] }
    }
}

/// How the intensity, and so the light shift, follows Ω across the light.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct IntensityLaw {
    /// The power of Ω that each beam's intensity goes as. `None` for one beam, whose power is 2.
    powers: Option<[f64; 2]>,
}

impl IntensityLaw {
    /// I ∝ Ω².
    pub const ONE_BEAM: Self = Self { powers: None };

    /// The intensity over that at the peak, where Ω is this `share` of its peak.
    pub fn at(&self, share: f64) -> f64 {
        match self.powers {
            None => share * share,
            Some(powers) => powers.map(|power| share.abs().powf(power)).iter().sum::<f64>() / 2.0,
        }
    }

    /// Its derivative by that share.
    pub fn slope_at(&self, share: f64) -> f64 {
        /// Wide enough to stay finite at zero, where a power below 1 is infinitely steep.
        const STEP: f64 = 1e-2;
        (self.at(share + STEP) - self.at(share - STEP)) / (2.0 * STEP)
    }
}

/// J₀(β): the share of Ω that stays on the carrier when the light's phase is modulated with the `index` β.
pub fn bessel_j0(index: f64) -> f64 {
    // It is the mean of cos(β·sin θ), for which the midpoint rule is exact once it has more than β points.
    const SPARE_POINTS: usize = 8;
    let points = SPARE_POINTS + index.abs() as usize;
    let angle = |point: usize| std::f64::consts::FRAC_PI_2 * (point as f64 + 0.5) / points as f64;
    crate::series::mean((0..points).map(|point| (index * angle(point).sin()).cos()))
}

impl Light {
    /// A Raman pair.
    pub fn pair(first: Beam, second: Beam) -> Self {
        Self { second: Some(second), ..first.into() }
    }

    fn difference(&self, of: impl Fn(&Beam) -> f64) -> f64 {
        of(&self.first) - self.second.as_ref().map_or(0.0, of)
    }

    /// Each beam's share of the curvature of ln Ω along the axis. A beam along the axis has none.
    fn shares(&self) -> Option<[f64; 2]> {
        self.second.map(|second| [self.first, second].map(|beam| (self.axial_radius() / beam.axial_radius()).powi(2)))
    }

    /// The distance along the trap axis in which Ω falls by e from its peak: 1/R² = 1/R₁² + 1/R₂².
    pub fn axial_radius(&self) -> f64 {
        let first = self.first.axial_radius();
        self.second.map_or(first, |second| first.recip().hypot(second.axial_radius().recip()).recip())
    }

    /// Where on the trap axis Ω peaks.
    pub fn centre(&self) -> f64 {
        let towards_the_second = |(second, shares): (Beam, [f64; 2])| shares[1] * (second.centre - self.first.centre);
        self.first.centre + self.second.zip(self.shares()).map_or(0.0, towards_the_second)
    }

    /// Ω there.
    pub fn peak_rabi(&self) -> f64 {
        if self.second.is_some() { self.rabi(self.centre()) } else { self.first.peak_rabi }
    }

    /// The Rabi frequency at `z`.
    pub fn rabi(&self, z: f64) -> f64 {
        self.first.rabi(z) * self.second.map_or(1.0, |second| Beam { peak_rabi: 1.0, ..second }.rabi(z))
    }

    /// How the intensity follows Ω. The beams of a pair are taken to shift the resonance equally.
    pub fn intensity_law(&self) -> IntensityLaw {
        IntensityLaw { powers: self.shares().map(|shares| shares.map(|share| 2.0 * share)) }
    }

    /// The phase that the qubit sees at `z`, less a constant.
    pub fn phase(&self, z: f64) -> f64 {
        self.difference(|beam| beam.phase(z)) + self.aberration_at(z).0
    }

    /// The phase √2·(even·cos qx + odd·sin qx) at the distance x from the centre, and its slope.
    fn aberration_at(&self, z: f64) -> (f64, f64) {
        if self.aberration == [0.0; 2] {
            return (0.0, 0.0);
        }
        let [even, odd] = self.aberration.map(|rms| std::f64::consts::SQRT_2 * rms);
        let wavenumber = std::f64::consts::TAU / (ABERRATION_PERIOD * self.axial_radius());
        let (sin, cos) = (wavenumber * (z - self.centre())).sin_cos();
        (even * cos + odd * sin, wavenumber * (odd * cos - even * sin))
    }

    /// dφ/dz: an ion moving at v is resonant at this times v.
    pub fn doppler_slope(&self, z: f64) -> f64 {
        self.difference(|beam| beam.doppler_slope(z)) + self.aberration_at(z).1
    }

    /// The slope if the wavefronts were flat.
    pub fn plane_wave_slope(&self) -> f64 {
        self.difference(Beam::plane_wave_slope)
    }

    /// Whether a motion along the axis shifts it: k, or a pair's Δk, leans along the axis as one beam at 1° from across would.
    pub fn sees_the_axis(&self) -> bool {
        self.plane_wave_slope().abs() >= (1.0 - 1e-9) * self.first.wavenumber() * 1f64.to_radians().sin()
    }

    /// The wavevector in `space`, or the difference of a pair's, if the wavefronts were flat.
    pub fn wavevector(&self, space: &Space) -> Vector3<f64> {
        let of = |beam: Beam, azimuth: f64| {
            let [first, second] = space.across().map(|axis| Vector3::ith(axis, beam.angle.sin()));
            beam.wavenumber()
                * (Vector3::ith(space.axis, beam.angle.cos()) + first * azimuth.cos() + second * azimuth.sin())
        };
        of(self.first, self.azimuths[0]) - self.second.map_or(Vector3::zeros(), |second| of(second, self.azimuths[1]))
    }

    /// What a `displacement` across the axis adds to the phase.
    pub fn phase_across(&self, space: &Space, displacement: &Point) -> f64 {
        let wavevector = self.wavevector(space);
        space.across().iter().map(|&axis| wavevector[axis] * displacement[axis]).sum()
    }

    /// The factor J₀(k·a) on Ω of an ion whose micromotion has the amplitude a. The rest goes into the sidebands.
    pub fn carrier_share(&self, space: &Space, micromotion: &Vector3<f64>) -> f64 {
        bessel_j0(self.wavevector(space).dot(micromotion))
    }

    /// See [`Beam::published_slope`].
    pub fn published_slope(&self, z: f64) -> f64 {
        self.difference(|beam| beam.published_slope(z))
    }

    /// The same light with each beam changed alike.
    pub fn changed(mut self, change: impl Fn(&mut Beam)) -> Self {
        std::iter::once(&mut self.first).chain(&mut self.second).for_each(change);
        self
    }

    /// The same light, moved along the axis.
    pub fn shifted(self, shift: f64) -> Self {
        self.changed(|beam| beam.centre += shift)
    }

    /// The same light with one parameter of one beam off by its uncertainty, for each that has any.
    pub fn deviations(&self) -> Vec<Self> {
        let variants = |beam: Beam, doubt: BeamUncertainty| {
            let all = [
                Beam { angle: beam.angle + doubt.angle, ..beam },
                Beam { wavelength: beam.wavelength + doubt.wavelength, ..beam },
                Beam { waist: beam.waist + doubt.waist, ..beam },
                Beam { focus_distance: beam.focus_distance + doubt.focus_distance, ..beam },
            ];
            all.into_iter().filter(move |variant| *variant != beam)
        };
        let of_first = variants(self.first, self.uncertainty[0]).map(|first| Self { first, ..*self });
        let of_second = self.second.into_iter().flat_map(|second| variants(second, self.uncertainty[1]));
        let beams = of_first.chain(of_second.map(|second| Self { second: Some(second), ..*self }));
        // The even and the odd part share the variance of both beams' aberrations.
        let of_second = self.second.map_or(0.0, |_| self.uncertainty[1].aberration);
        let each = self.uncertainty[0].aberration.hypot(of_second) / std::f64::consts::SQRT_2;
        let [even, odd] = self.aberration;
        let aberrated = [[even + each, odd], [even, odd + each]].map(|aberration| Self { aberration, ..*self });
        beams.chain(aberrated.into_iter().filter(|_| each > 0.0)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::f64::consts::{FRAC_PI_4, PI, SQRT_2, TAU};

    fn beam(angle: f64, centre: f64) -> Beam {
        Beam { wavelength: 0.313, waist: 50.0, focus_distance: 0.0, angle, centre, ..Beam::eth() }
    }

    #[test]
    fn a_pair_at_right_angles_has_root_two_times_the_wavenumber_and_the_product_of_the_profiles() {
        let pair = Light::pair(beam(FRAC_PI_4, -10.0), beam(3.0 * FRAC_PI_4, 30.0));
        assert!((pair.plane_wave_slope() - SQRT_2 * TAU / 0.313).abs() < 1e-12);
        assert!((pair.axial_radius() - 50.0).abs() < 1e-9 && (pair.centre() - 10.0).abs() < 1e-9);
        // Each beam is 20 µm off the peak along the axis, which is 20/√2 µm across the light.
        assert!((pair.peak_rabi() / pair.first.peak_rabi - (-2.0 * 200.0 / 2500.0f64).exp()).abs() < 1e-5);
        assert!((pair.rabi(60.0) / pair.peak_rabi() - (-1f64).exp()).abs() < 1e-4);
        let difference = (pair.phase(20.001) - pair.phase(19.999)) / 0.002;
        assert!((difference - pair.doppler_slope(20.0)).abs() < 1e-7);
        assert!((pair.intensity_law().at(0.3) - 0.3).abs() < 1e-12);
    }

    #[test]
    fn an_aberration_has_its_rms_across_the_beam_and_its_slope_is_the_derivative() {
        let plain = Light::from(beam(FRAC_PI_4, 7.0));
        let aberrated = Light { aberration: [0.3, -0.4], ..plain };
        let lit = (0..100).map(|step| 7.0 + ABERRATION_PERIOD * plain.axial_radius() * (f64::from(step) / 100.0 - 0.5));
        assert!((crate::series::rms(lit.map(|z| aberrated.phase(z) - plain.phase(z))) - 0.5).abs() < 1e-9);
        let difference = (aberrated.phase(20.001) - aberrated.phase(19.999)) / 0.002;
        assert!((difference - aberrated.doppler_slope(20.0)).abs() < 1e-7);
    }

    #[test]
    fn a_beam_along_the_axis_adds_its_wavenumber_and_a_constant_intensity() {
        let pair = Light::pair(beam(PI / 2.0, 0.0), beam(0.0, 0.0));
        assert!((pair.plane_wave_slope() + TAU / 0.313).abs() < 1e-12 && (pair.axial_radius() - 50.0).abs() < 1e-9);
        assert!((pair.intensity_law().at(0.5) - (0.25 + 1.0) / 2.0).abs() < 1e-12);
    }
}
