//! The beam or the Raman pair, and how a scenario turns a resonance into a velocity.

use crate::Scenario;
use crate::config::{Doppler, Lab};
use crate::validation::Fault;
use iontwin_estimators::{Assessment, Curves, DopplerModel, Offsets, Velocity, Verdict, carrier_left_in, velocity_in};
use iontwin_hardware_models::{Beam, Light};
use iontwin_lab::InputError;
use std::f64::consts::TAU;

/// In degrees. An ion never leaves light that is nearer to the axis.
const LEAST_ANGLE: f64 = 1.0;

pub(crate) fn light(lab: &Lab) -> Light {
    let keys = &lab.beam;
    let first = Beam {
        wavelength: keys.wavelength_nm / 1e3,
        waist: keys.waist_um,
        focus_distance: keys.focus_distance_mm * 1e3,
        angle: keys.angle_deg.to_radians(),
        centre: keys.centre_um,
        peak_rabi: TAU * keys.peak_rabi_mhz,
        pedestal_fraction: keys.pedestal_fraction,
        pedestal_width: keys.pedestal_width,
    };
    let mut light = Light::from(first);
    light.second = keys.second.as_ref().map(|second| Beam {
        wavelength: second.wavelength_nm.map_or(first.wavelength, |nm| nm / 1e3),
        waist: second.waist_um.unwrap_or(first.waist),
        focus_distance: second.focus_distance_mm.map_or(first.focus_distance, |mm| mm * 1e3),
        angle: second.angle_deg.map_or(first.angle, f64::to_radians),
        centre: second.centre_um.unwrap_or(first.centre),
        ..first
    });
    let second_azimuth = keys.second.as_ref().and_then(|second| second.azimuth_deg);
    light.azimuths = [keys.azimuth_deg, second_azimuth.unwrap_or(keys.azimuth_deg)].map(f64::to_radians);
    for uncertainty in &mut light.uncertainty {
        uncertainty.angle = keys.angle_err_deg.to_radians();
        uncertainty.wavelength = keys.wavelength_err_nm / 1e3;
        uncertainty.waist = keys.waist_err_um;
        uncertainty.focus_distance = keys.focus_distance_err_mm * 1e3;
        uncertainty.aberration = TAU * keys.aberration_err_waves;
    }
    // It is half even and half odd about the centre.
    light.aberration = [TAU * keys.aberration_waves / std::f64::consts::SQRT_2; 2];
    light
}

/// `side` is `nominal` or `truth`.
pub(super) fn check(lab: &Lab, side: &str) -> Result<(), Fault> {
    let beam = &lab.beam;
    let is_along = |degrees: f64| !(LEAST_ANGLE..=180.0 - LEAST_ANGLE).contains(&degrees);
    let key = format!("{side}.beam.angle_deg");
    match beam.second.as_ref().map(|second| second.angle_deg) {
        Some(None) => {
            Err(Fault::new(format!("{side}.beam.second"), "the second beam has no direction", "Give its `angle_deg`"))
        }
        None if is_along(beam.angle_deg) => Err(Fault::new(
            key,
            "the ion never leaves one beam along the axis",
            "If this is the Δk of a Raman pair, give the two beams themselves: the true `wavelength_nm` and one `angle_deg` here, and the other `angle_deg` under `[nominal.beam.second]`. 45 and 135 put Δk along +z",
        )),
        Some(Some(second)) if is_along(beam.angle_deg) && is_along(second) => {
            Err(Fault::new(key, "the ion never leaves two beams along the axis", "Tilt one of them"))
        }
        _ => Ok(()),
    }
}

impl Scenario {
    /// The beam as the experimenter believes it to be. Of a Raman pair, it is the first.
    pub fn nominal_beam(&self) -> Beam {
        self.nominal_light().first
    }

    /// The beam or the Raman pair, with its uncertainty.
    pub fn nominal_light(&self) -> Light {
        light(&self.file.nominal)
    }

    /// The beam, for a fit of its wavefronts.
    #[doc(hidden)]
    pub fn single_beam(&self) -> Result<Beam, InputError> {
        match self.file.nominal.beam.second {
            Some(_) => Err(self.locate(one_beam_only())),
            None => Ok(self.nominal_beam()),
        }
    }

    /// The nominal zero of detuning, light shift and gradient of the field.
    pub(crate) fn known_offsets(&self) -> Offsets {
        let (faults, light) = (&self.file.nominal.faults, self.nominal_light());
        // A fit gives the mean Ω, which thermal motion lowers by exp(−η²·n̄) and the light shift is blind to.
        let fitted_peak = light.peak_rabi() * (-faults.lamb_dicke.powi(2) * faults.thermal_quanta).exp();
        let mut offsets = Offsets::none_in(&light);
        offsets.reference_rabi = fitted_peak;
        offsets.with(TAU * faults.zero_mhz, TAU * faults.light_shift_mhz, super::faults::field_gradient(faults))
    }

    /// The motion that `curves` show in the nominal light, less the nominal zero of detuning and light shift.
    pub fn velocity(&self, curves: &Curves, model: DopplerModel) -> Option<Velocity> {
        velocity_in(&self.known_offsets().taken_from(curves), &self.nominal_light(), model)
    }

    /// The same for the curves of a fit to someone's file. If they hold a carrier there is no velocity, and the fit's
    /// `assessment` says so.
    pub fn checked_velocity(
        &self,
        assessment: &mut Assessment,
        curves: &Curves,
        model: DopplerModel,
    ) -> Option<Velocity> {
        if let Some(reason) = carrier_left_in(&self.known_offsets().taken_from(curves), &self.nominal_light()) {
            (assessment.verdict, assessment.reason) = (Verdict::Undetermined, reason);
            return None;
        }
        let velocity = self.velocity(curves, model);
        assessment
            .warnings
            .extend(velocity.is_none().then(|| "A velocity needs three or more observable times.".into()));
        velocity
    }

    pub(crate) fn doppler_model(&self) -> DopplerModel {
        match self.file.scan.doppler_model {
            Doppler::Gaussian => DopplerModel::Gaussian,
            Doppler::Published => DopplerModel::Published,
            Doppler::PlaneWave => DopplerModel::PlaneWave,
        }
    }
}

pub(crate) fn one_beam_only() -> Fault {
    Fault::new("nominal.beam.second", "the wavefronts of a pair cannot be told apart", "Measure one beam at a time")
}
