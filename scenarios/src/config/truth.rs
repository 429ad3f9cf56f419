//! How the simulated lab differs from the nominal one.

use super::Noise;
use super::lab::{Awg, Beam, Detector, Filter, Ion, Qubit, Timing, Trap};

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
        /// Keys that replace those of `nominal.noise`.
        noise: Option<Noise> = None;
        /// Keys that replace those of `nominal.timing`.
        timing: Option<Timing> = None;
        /// During scans, whether the ion sits at the well's minimum or obeys Newton's equation.
        motion: Dynamics = Dynamics::Adiabatic;
        /// Fixed errors, drawn from the seed.
        errors: Errors = Errors::default();
        /// Keys that replace those of `nominal.faults`. Each is off by default; `transport-ilc` has ordinary sizes.
        faults: Option<Faults> = None;
        /// Random walks that step between waveforms and overnight, drawn from the seed.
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
        /// If set, the first three are scaled together until they change the designed waveform's velocity in the beam by
        /// this at worst. A waveform from a file has no say in it.
        sized_to_m_s: Option<f64> = None, in 1e-4..=100;
    }
}

section! {
    Faults {
        /// The mean quanta of thermal motion. In Fock state n, Ω is scaled by the Laguerre polynomial Lₙ(η²).
        thermal_quanta: f64 = 0.0, in 0..=500;
        /// The Lamb-Dicke factor η of that motion.
        lamb_dicke: f64 = 0.06, in 0..=1;
        /// Where `kind = "motion"`: the coherent quanta beside the thermal ones.
        coherent_quanta: f64 = 0.0, in 0..=500;
        /// Where `kind = "motion"`: how fast the thermal quanta grow while the ion waits.
        heating_quanta_per_s: f64 = 0.0, in 0..=1e4;
        /// Intensity noise: the standard deviation of Ω from shot to shot, as a fraction.
        rabi_noise: f64 = 0.0, in 0..=0.2;
        /// The standard deviation of the laser's frequency from shot to shot.
        frequency_noise_mhz: f64 = 0.0, in 0..=10;
        /// A random walk of the beam's power: how far it moves Ω in `rabi_drift_minutes`, as a fraction.
        rabi_drift: f64 = 0.0, in 0..=0.5;
        /// That time.
        rabi_drift_minutes: f64 = 10.0, in 0.01..=1e6;
        /// A random walk of the laser's frequency: how far it goes in `frequency_drift_minutes`.
        frequency_drift_mhz: f64 = 0.0, in 0..=10;
        /// That time.
        frequency_drift_minutes: f64 = 20.0, in 0.01..=1e6;
        /// A random walk of the beam along the trap axis: how far it goes in `pointing_drift_minutes`.
        pointing_drift_um: f64 = 0.0, in 0..=1e3;
        /// That time.
        pointing_drift_minutes: f64 = 10.0, in 0.01..=1e6;
        /// The fractional change of Ω with the detuning, from the modulator's efficiency.
        modulator_slope_per_mhz: f64 = 0.0, in -10..=10;
        /// The detuning at which Ω is the beam's own.
        modulator_centre_mhz: f64 = 0.0, in -1e3..=1e3;
        /// The detuning at which a resting ion in faint light is resonant.
        zero_mhz: f64 = 0.0, in -1e3..=1e3;
        /// The shift of the resonance at the beam's peak. It follows the intensity, with its noise and drift.
        light_shift_mhz: f64 = 0.0, in -100..=100;
        /// The change of the qubit's frequency along the axis, from a magnetic field's gradient. It is zero at the beam's centre.
        field_gradient_mhz_per_mm: f64 = 0.0, in -100..=100;
        /// The time that the modulator's rise takes from the start of every pulse.
        rise_us: f64 = 0.0, in 0..=1e3;
        /// The grid that the light is switched on, counted from the waveform's first sample, or 0 for none. A controller's own takes its place.
        time_step_us: f64 = 0.0, in 0..=1e3;
        /// Whether the prepared state is the dark one, as in a hyperfine qubit, so that a lost ion reads +1. A controller may say so too.
        prepared_is_dark: bool = false;
        /// How much later than asked the light is switched, against the waveform.
        latency_us: f64 = 0.0, in -1e4..=1e4;
        /// Collisions that leave the ion dark, so that it reads as the dark state.
        dark_spells_per_hour: f64 = 0.0, in 0..=3600;
        /// For how long.
        dark_spell_s: f64 = 10.0, in 0..=3600;
        /// Collisions that lose the ion. A resumed run has a new one.
        losses_per_hour: f64 = 0.0, in 0..=3600;
        /// A lab time at which the ion is lost for certain.
        lost_at_s: Option<f64> = None, in 0..=1e9;
        /// The share of each channel's voltage that reaches the electrodes of the two channels next to it.
        crosstalk: f64 = 0.0, in -0.2..=0.2;
        /// The standard deviation of each channel's offset.
        offset_v: f64 = 0.0, in 0..=10;
        /// The standard deviation of each channel's delay.
        skew_us: f64 = 0.0, in 0..=100;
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
