//! How the real lab differs from the nominal one.

use super::lab::{Awg, Beam, Detector, Filter, Ion, Qubit, Trap};

choice!(Dynamics { Adiabatic, Newton });

section! {
    Truth {
        /// Keys that replace those of `nominal.ion`.
        ion: Option<Ion> = None;
        /// Keys that replace those of `nominal.trap`.
        trap: Option<Trap> = None;
        /// Keys that replace those of `nominal.awg`.
        awg: Option<Awg> = None;
        /// Keys that replace those of `nominal.filter`.
        filter: Option<Filter> = None;
        /// Keys that replace those of `nominal.beam`.
        beam: Option<Beam> = None;
        /// Keys that replace those of `nominal.detector`.
        detector: Option<Detector> = None;
        /// Keys that replace those of `nominal.qubit`.
        qubit: Option<Qubit> = None;
        /// During scans, whether the ion sits at the well's minimum or obeys Newton's equation.
        motion: Dynamics = Dynamics::Adiabatic;
        /// Fixed errors, drawn from the seed.
        errors: Errors = Errors::default();
        /// Random walks, drawn from the seed.
        drift: Drift = Drift::default();
        /// A Lindbladian drawn from the seed, added to the qubit's.
        random_lindbladian: Option<RandomLindbladian> = None;
    }
}

section! {
    Errors {
        /// The standard deviation of each electrode's strength, as a fraction.
        gain: f64 = 0.0, in 0..=0.2;
        /// That of its position.
        position_um: f64 = 0.0, in 0..=100;
        /// That of a uniform stray field.
        stray_field_v_per_m: f64 = 0.0, in 0..=1e4;
        /// That of each filter component in each channel, as a fraction.
        components: f64 = 0.0, in 0..=0.2;
        /// If set, the first three are scaled together until they change the velocity in the beam by this at worst.
        sized_to_m_s: Option<f64> = None, in 1e-4..=100;
    }
}

section! {
    Drift {
        /// The step from one waveform to the next.
        per_iteration: DriftStep = DriftStep::default();
        /// The step overnight.
        per_day: DriftStep = DriftStep::default();
        /// The nights that have passed before the run.
        day: u64 = 0, in 0..=10_000;
        /// The waveforms loaded in a day, or 0 if the run fits in one.
        iterations_per_day: u64 = 0;
    }
}

section! {
    DriftStep {
        /// The standard deviation of the stray field's step.
        stray_field_v_per_m: f64 = 0.0, in 0..=1e4;
        /// That of each electrode's strength, as a fraction.
        gain: f64 = 0.0, in 0..=0.2;
        /// That of the laser's frequency.
        laser_frequency_mhz: f64 = 0.0, in 0..=10;
        /// That of its power, as a fraction.
        laser_power: f64 = 0.0, in 0..=0.5;
    }
}

section! {
    RandomLindbladian {
        /// The rotation is uniform up to this share of the tomography's Nyquist frequency, about any axis.
        max_rotation: f64 = 0.85, in 0..=10;
        /// The mean decay rate times the tomography's duration is log-uniform between these.
        decay_times: [f64; 2] = [1.5, 5.0], each 1e-3..=100;
    }
}
