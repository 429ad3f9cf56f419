//! What must not hear the DAC's rounding: the ions' modes, and the band in which a beam sees their velocity.

use super::{Check, FREQUENCY_DOUBT};
use iontwin_hardware_models::series::mean;
use iontwin_hardware_models::space::{Parts, Point, Site};
use iontwin_hardware_models::{Apparatus, Chain, WellPlan};
use iontwin_hardware_models::{Crystal, Mode};
use nalgebra::{Complex, Vector3};

/// The velocity is a mean over one oscillation, so the beam sees noise up to about this share of the axial frequency.
const BAND: f64 = 0.5;

/// A mode, or the beam's band along one mode's direction. Its amplitude is a velocity.
pub(super) struct Listener {
    /// p: what one sample does to its amplitude.
    pub pole: Complex<f64>,
    /// b: what one volt on each channel, held for a sample, adds.
    pub responses: Vec<Complex<f64>>,
}

impl Check<'_> {
    /// For each direction in which the ion of `plan` can move: its mode, and the beam's band.
    pub(super) fn listeners_in_a_well(&self, plan: &WellPlan, volts: &[f64], sample: usize) -> Vec<Listener> {
        let Apparatus { trap, ion, awg, .. } = self.apparatus;
        let (period, settled) = (awg.sample_period, self.planned(sample, self.apparatus.chain(0).delay()));
        let axial = plan.frequency_at(settled);
        let mut modes = vec![(Vector3::ith(trap.axis(), 1.0), axial)];
        if trap.in_space().is_some() {
            let position = trap.null(plan.position_at(settled));
            let hessian = trap.local(*ion, volts, &position, Parts::All).hessian;
            let axes = Site { position, potential: 0.0, hessian }.principal_axes(trap.axis());
            modes.extend([1, 2].map(|mode| (axes.directions[mode], ion.frequency(axes.curvatures[mode]).max(axial))));
        }
        // The acceleration along a `direction` that one volt at this `frequency` gives, where the ion is when it arrives.
        let accelerations = |direction: Vector3<f64>, frequency: f64| -> Vec<Complex<f64>> {
            let delay = mean(self.apparatus.chains().map(|chain| chain.group_delay(frequency)));
            let place = trap.null(plan.position_at(self.planned(sample, delay)));
            let of_channel = |channel: usize| {
                let gradient = trap.unit_local(channel, &place, Parts::Gradient).gradient.dot(&direction);
                self.transfer(channel, frequency) * (ion.charge_to_mass() * gradient)
            };
            (0..trap.channels()).map(of_channel).collect()
        };
        // Samples cannot make noise above their Nyquist frequency, only its images.
        let band = loudest_band(self.apparatus.chain(0), (BAND * axial).min(1.0 / period));
        let of_mode = |(direction, frequency): (Vector3<f64>, f64)| {
            let mode = self.mode(frequency, accelerations(direction, frequency));
            // Noise in the band moves the well, and only the band's share of its power counts.
            let beam = Listener {
                pole: (-band * period).exp().into(),
                responses: scaled(accelerations(direction, band), band * (band * period).sqrt() / frequency.powi(2)),
            };
            [mode, beam]
        };
        modes.into_iter().flat_map(of_mode).collect()
    }

    /// Each normal mode of a `crystal` that rests at these `positions`. No beam measures its velocity.
    pub(super) fn listeners_in_a_crystal(&self, crystal: &Crystal, positions: &[Point]) -> Vec<Listener> {
        let pushes = |channel: usize| -> Vec<Vector3<f64>> {
            let gradient = |place| crystal.trap.unit_local(channel, place, Parts::Gradient).gradient;
            crystal.ions.iter().zip(positions).map(|(ion, place)| gradient(place) * ion.charge_to_mass()).collect()
        };
        let pushes: Vec<_> = (0..crystal.trap.channels()).map(pushes).collect();
        let of_mode = |mode: Mode| {
            let of_channel = |(channel, pushes): (usize, &Vec<Vector3<f64>>)| {
                let acceleration =
                    mode.coordinate(crystal.ions, pushes.iter().copied()) / self.apparatus.ion.mass.sqrt();
                self.transfer(channel, mode.frequency.abs()) * acceleration
            };
            self.mode(mode.frequency.abs(), pushes.iter().enumerate().map(of_channel).collect())
        };
        crystal.modes(positions).into_iter().map(of_mode).collect()
    }

    /// A mode of this `frequency`, to which one volt on each channel gives these `accelerations`.
    fn mode(&self, frequency: f64, accelerations: Vec<Complex<f64>>) -> Listener {
        let period = self.apparatus.awg.sample_period;
        // Kicks add up over the whole waveform, as a random walk does.
        Listener {
            pole: (Complex::new(-FREQUENCY_DOUBT, 1.0) * frequency * period).exp(),
            responses: scaled(accelerations, period * (self.request.samples() as f64).sqrt()),
        }
    }

    /// What reaches a `channel`'s electrode of a command at this `frequency`, through the DAC's hold and the filter.
    fn transfer(&self, channel: usize, frequency: f64) -> Complex<f64> {
        self.apparatus.chain(channel).response(frequency) * self.apparatus.dac().transfer(frequency)
    }
}

fn scaled(responses: Vec<Complex<f64>>, by: f64) -> Vec<Complex<f64>> {
    responses.into_iter().map(|each| each * by).collect()
}

/// The frequency, up to `highest`, near which white noise of the voltage gives the most velocity.
///
/// An octave at ω holds the power ω³·|H|². Behind a steep filter that peaks at the corner.
fn loudest_band(chain: Chain, highest: f64) -> f64 {
    /// Half an octave each, which reaches a corner a thousand times lower.
    const STEPS: i32 = 20;
    let power = |band: &f64| band.powi(3) * chain.response(*band).norm_sqr();
    let bands = (0..=STEPS).map(|step| highest / std::f64::consts::SQRT_2.powi(step));
    bands.max_by(|a, b| power(a).total_cmp(&power(b))).unwrap_or(highest)
}
