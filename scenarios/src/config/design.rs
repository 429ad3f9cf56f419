//! The transport waveform.

use super::{Parting, Sequence};
use iontwin_control::Weights as Model;

choice!(Course { ConstantSpeed, SineSquared, Table });

section! {
    Design {
        /// The wells. The ion that is measured is in the first.
        wells: Vec<Well> = Vec::new();
        /// Two ions are split, in place of the wells.
        split: Option<Parting> = None;
        /// Two ions are merged, in place of the wells.
        merge: Option<Parting> = None;
        /// Moves, waits, splits and merges in one waveform, in place of the wells.
        sequence: Option<Sequence> = None;
        /// The share that a split or a merge uses of the strongest quartic term within the limits.
        quartic_share: f64 = 0.95, in 0.01..=1;
        /// The other durations to design for, to compare what they leave. By default they are chosen, for a split, a merge or a lab with noise. Give `[]` for none.
        durations_us: Option<Vec<f64>> = None, each 1e-3..=1e7;
        /// The number of samples. By default the first well's speed or table sets it.
        samples: Option<usize> = None, in 3..=200_000;
        /// A waveform file to play in place of a design. The wells then say what it is meant to do.
        waveform: Option<String> = None;
        /// Shims to add to the finished or given waveform, as in `{ Ey = 20 }`: fields in V/m, and curvatures in V/mm². They follow the first well, and are pre-compensated on their own.
        shims: std::collections::BTreeMap<String, f64> = Default::default();
        /// Whether to invert the filters in the design, and not take them for a delay. By default only a split, a merge or a sequence does.
        precompensate: Option<bool> = None;
        /// The voltage that an idle electrode goes to. High values give deep wells along the axis. By default 2, or 0 with a layout or fields.
        default_v: Option<f64> = None, in -1e4..=1e4;
        /// The idle voltage of each channel, in place of `default_v`.
        defaults_v: Option<Vec<f64>> = None;
        /// Each channel's first sample, if it is pinned.
        start_v: Option<Vec<f64>> = None;
        /// Each channel's last sample, if it is pinned.
        end_v: Option<Vec<f64>> = None;
        /// Where the ion rests under the lab's standing voltages, if those make several wells.
        standing_um: Option<f64> = None, in -1e6..=1e6;
        /// The half-width of the window in which the potential should be a parabola. By default 50; with a layout or fields, at most half the distance to the electrodes.
        window_um: Option<f64> = None, in 0.1..=1e4;
        /// A waveform is refused if a well is further than this from its place, behind the nominal filters.
        position_tolerance_um: f64 = 1.0, in 1e-4..=1e4;
        /// A waveform is refused if a well's frequency is off by this fraction.
        frequency_tolerance: f64 = 0.05, in 1e-6..=10;
        /// A waveform is refused if a well is further than this from the RF null.
        null_tolerance_um: f64 = 0.25, in 1e-4..=1e4;
        /// A waveform is refused if a well's radial modes are turned by more than this from their `tilt_deg`. Their splitting has `frequency_tolerance`.
        tilt_tolerance_deg: f64 = 2.0, in 1e-3..=90;
        /// A waveform is refused if a well is shallower than this. By default 0.05, or 0.002 with a layout or fields, whose depth is that of the lowest pass in any direction.
        min_depth_ev: Option<f64> = None, in 0..=1e4;
        /// A waveform is refused if it leaves an ion with more quanta than this in any mode. Raise it for a diabatic move.
        max_quanta: f64 = 10.0, in 0..=1e15;
        /// A learned or given waveform may make up for errors that the nominal lab lacks, so between its ends a well may be this far from its place. By default a tenth of the move, and at most half of `window_um`.
        correction_um: Option<f64> = None, in 0..=1e6;
        /// The weight of each squared term of the cost.
        weights: Weights = Weights::default();
    }
}

section! {
    Well {
        /// The ions in it, in their order along the axis: species such as `40Ca+`, masses in u, or several as in `3*40Ca+`. By default one of `nominal.ion`. Once any are given, the ions of all wells feel each other.
        ions: Vec<String> = Vec::new();
        /// How the well moves.
        trajectory: Course = Course::ConstantSpeed;
        /// Where it starts.
        from_um: f64 = -200.0, in -1e6..=1e6;
        /// Where it ends.
        to_um: f64 = 200.0, in -1e6..=1e6;
        /// For a constant speed: that speed, above zero. By default the move fills the samples.
        speed_m_s: Option<f64> = None, in 1e-6..=1e4;
        /// For a constant speed: how long it takes to get there, and to stop.
        ramp_us: f64 = 10.0, in 0..=1e7;
        /// The increasing times of the lists below, which are interpolated by smooth, monotone cubics.
        times_us: Vec<f64> = Vec::new(), each 0..=1e8;
        /// For a table: the position at each of those times.
        positions_um: Vec<f64> = Vec::new(), each -1e6..=1e6;
        /// The axial frequency of one ion alone in it.
        frequency_mhz: f64 = 1.6, in 1e-3..=100;
        /// The frequency at each of those times, in place of one value.
        frequencies_mhz: Vec<f64> = Vec::new(), each 1e-3..=100;
        /// The potential at the minimum. By default it is free.
        offset_v: Option<f64> = None, in -1e4..=1e4;
        /// The offset at each of those times, in place of one value.
        offsets_v: Vec<f64> = Vec::new(), each -1e4..=1e4;
        /// With a layout or fields: the difference of its two radial frequencies. By default they are free.
        splitting_mhz: Option<f64> = None, in 0..=100;
        /// The angle of the higher of those modes, from the first of the two coordinates across the axis towards the second. By default 0.
        tilt_deg: Option<f64> = None, in -180..=180;
    }
}

section! {
    Weights {
        /// On a well's position error in µm.
        position: f64 = Model::default().position, in 0..=1e9;
        /// On its frequency error in percent.
        frequency: f64 = Model::default().frequency, in 0..=1e9;
        /// On its offset error in volts, where an offset is given.
        offset: f64 = Model::default().offset, in 0..=1e9;
        /// On the potential's error in the window, as the shift in µm that would give it at the window's edge.
        window: f64 = Model::default().window, in 0..=1e9;
        /// On each voltage's distance from its default.
        default: f64 = Model::default().default, in 1e-9..=1e9;
        /// On its first derivative in V/µs.
        slope: f64 = Model::default().slope, in 0..=1e9;
        /// On its second derivative in V/µs².
        bend: f64 = Model::default().bend, in 0..=1e9;
        /// On a well's distance from the RF null in µm.
        null: f64 = Model::default().null, in 0..=1e9;
        /// On the coupling of its axial and radial motion in percent.
        alignment: f64 = Model::default().alignment, in 0..=1e9;
        /// On the error of its radial frequencies in percent, where their splitting is given.
        radial: f64 = Model::default().radial, in 0..=1e9;
    }
}

section! {
    Scope {
        /// The stretch of the axis in which the velocity was measured.
        holds_um: [f64; 2] = [0.0; 2], each -1e6..=1e6;
        /// Increasing speeds in the beam.
        speeds_m_s: Vec<f64> = Vec::new(), each 1e-12..=1e6;
        /// The RMS error of the velocity there that a design of each is expected to start with.
        velocity_rms_m_s: Vec<f64> = Vec::new(), each 1e-15..=1e6;
    }
}
