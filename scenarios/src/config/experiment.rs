//! What is measured, and what is learned from it.

use iontwin_control::IlcOptions as Model;

choice!(ScanMethod { ShutOff, Pulse });
choice!(Doppler { Gaussian, Published, PlaneWave });
choice!(IlcMethod { Voltages, Reference });
choice!(IlcTarget { Velocity, Resonance });

section! {
    Passage {
        /// The mean speed. The ion crosses the beam's centre halfway.
        speed_m_s: f64 = 2.8, in 1e-3..=1e3;
        /// The largest deviation from it, whose shape is three sinusoids drawn from the seed.
        wobble_m_s: f64 = 0.1, in 0..=1e3;
        /// The length of the passage.
        duration_us: f64 = 100.0, in 1e-3..=1e5;
    }
}

section! {
    Scan {
        /// The RMS error bar that is wanted of the velocity. With this or a budget, each setting is chosen for what it will tell, and the keys of the grid are not used. Learning does that anyway unless one of those keys is given, and by default takes its precision from its goal.
        precision_m_s: Option<f64> = None, in 1e-6..=1e3;
        /// The most lab time that the whole run may take, by `[nominal.timing]`.
        budget_s: Option<f64> = None, in 1..=1e7;
        /// The most shots that it may take. With neither, learning ends at six times the shots of its forecast.
        budget_shots: Option<u64> = None, in 100..=1_000_000_000;
        /// The grid: a shut-off scan, or short probe pulses.
        method: ScanMethod = ScanMethod::ShutOff;
        /// The length of a probe pulse.
        pulse_us: f64 = 1.4, in 1e-4..=1e4;
        /// The number of times. A scan that chooses its own range takes up to four times more if it must.
        times: usize = 80, in 1..=2000;
        /// The number of detunings, likewise.
        detunings: usize = 64, in 1..=2000;
        /// The shots of each setting.
        shots: u32 = 200, in 1..=1_000_000_000;
        /// The first and last time. By default a coarse scan finds the ion. Learning always chooses its own.
        time_range_us: Option<[f64; 2]> = None, each 0..=1e7;
        /// The lowest and highest detuning, likewise.
        detuning_range_mhz: Option<[f64; 2]> = None, each -1e3..=1e3;
        /// Whether to shuffle the settings, test for the ion between them, and repeat what a dark ion spoiled. Learning
        /// and the planner always do.
        watch: bool = false;
        /// How the analysis turns the resonance into a velocity: by the beam's true phase; by the formula of de Clercq et al. (2016), which counts the curvature twice; or with flat wavefronts.
        doppler_model: Doppler = Doppler::Gaussian;
    }
}

section! {
    Ilc {
        /// Correct the voltages through the linear model, or move the reference and design again.
        method: IlcMethod = IlcMethod::Voltages;
        /// The planned velocity, or a constant resonance for a transport gate.
        target: IlcTarget = IlcTarget::Velocity;
        /// The most corrections to try.
        iterations: usize = Model::default().iterations, in 0..=100;
        /// The channels to correct, from 1. By default the two that push hardest at the beam's centre, and more where the beam reaches beyond them.
        channels: Vec<usize> = Vec::new(), each 1..=512;
        /// The samples at each end that stay as designed.
        fixed_samples: usize = Model::default().fixed_samples, in 1..=200_000;
        /// Whether to update the model's gain from past iterations.
        learn_gain: bool = true;
        /// The RMS velocity error that counts as a success: the measured one and its error bar, added in quadrature. One that the forecast rules out is refused. With 0, learning does the best that it can.
        goal_m_s: f64 = Model::default().goal, in 0..=1e3;
        /// Whether to measure the zero of detuning, the light shift and the field's gradient on a resting ion, and to follow the zero. If not, those of `nominal.faults` are trusted.
        measure_zero: bool = true;
        /// The correction's weights, against 1 on the best-measured velocity error.
        weights: IlcWeights = IlcWeights::default();
    }
}

section! {
    IlcWeights {
        /// On the change of voltage.
        change: f64 = Model::default().weights.change, in 1e-12..=1e6;
        /// On its first difference. Raising it corrects less of the error in each step.
        slope: f64 = Model::default().weights.slope, in 0..=1e6;
        /// On its second difference.
        bend: f64 = Model::default().weights.bend, in 0..=1e6;
        /// On the change of the well's offset.
        offset: f64 = Model::default().weights.offset, in 0..=1e6;
        /// The factor on all of these outside the beam.
        outside: f64 = Model::default().weights.outside, in 1e-6..=1e6;
    }
}

section! {
    Probe {
        /// After a scan, the channel to step in order to find when the ion passes it.
        centre_channel: Option<usize> = None, in 1..=512;
        /// The height of that step.
        step_v: f64 = 0.5, in -1e3..=1e3;
        /// Its length.
        step_us: f64 = 4.0, in 1e-3..=1e4;
        /// The channels whose response is measured.
        channels: Vec<usize> = vec![7, 9], each 1..=512;
        /// The ramp put on each.
        slew_v_per_us: f64 = 0.02, in -1e3..=1e3;
        /// The number of places across the beam at which it is probed.
        places: usize = 7, in 2..=100;
    }
}

section! {
    Consistency {
        /// How far the beam is moved along the axis for each scan.
        beam_shifts_um: Vec<f64> = vec![0.0, 64.0], each -1e5..=1e5;
        /// By what fraction the second velocity profile swings about the first.
        swing: f64 = 0.25, in 0..=0.9;
        /// The period of that swing.
        swing_period_us: f64 = 45.0, in 0.1..=1e6;
    }
}

section! {
    Tomography {
        /// The longest evolution.
        duration_us: f64 = 25.0, in 1e-6..=1e7;
        /// The number of evenly spaced times, from 0.
        times: usize = 26, in 2..=10_000;
        /// The shots of each setting.
        shots: u32 = 625, in 1..=1_000_000_000;
        /// The prepared states.
        preps: Vec<String> = ["z+", "z-", "x+", "y+"].map(String::from).to_vec();
        /// The measured bases.
        bases: Vec<String> = ["x", "y", "z"].map(String::from).to_vec();
    }
}

section! {
    Rabi {
        /// The longest pulse.
        duration_us: f64 = 20.0, in 1e-6..=1e5;
        /// The number of evenly spaced lengths, from 0. With 1, a line is taken at the longest.
        times: usize = 61, in 1..=2000;
        /// The number of evenly spaced detunings. With 1, a flop is taken at the middle of their range.
        detunings: usize = 1, in 1..=2000;
        /// The lowest and highest detuning.
        detuning_range_mhz: [f64; 2] = [-0.6, 0.6], each -1e3..=1e3;
        /// The shots of each setting.
        shots: u32 = 200, in 1..=1_000_000_000;
    }
}

section! {
    Thermometry {
        /// The frequency of the mode.
        mode_mhz: f64 = 1.0, in 0.01..=100;
        /// The sidebands to flop on: 0 for the carrier, 1 for blue and -1 for red.
        sidebands: Vec<i32> = vec![-1, 0, 1], each -3..=3;
        /// The waits between cooling and the pulse. With several, the heating rate is fitted.
        waits_us: Vec<f64> = vec![0.0], each 0..=1e5;
        /// Each flop's length, in cycles of an ion with the nominal quanta.
        cycles: f64 = 3.0, in 0.1..=100;
        /// The number of evenly spaced lengths, from 0.
        times: usize = 41, in 2..=2000;
        /// The shots of each setting.
        shots: u32 = 100, in 1..=1_000_000_000;
    }
}
