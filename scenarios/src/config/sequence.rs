//! Waveforms that split and merge ions.

choice!(Action { Move, Wait, Split, Merge });

section! {
    Parting {
        /// The two ions, in their order along the axis: species such as `40Ca+`, or masses in u. By default two of `nominal.ion`.
        ions: Vec<String> = Vec::new();
        /// Where they share a well.
        at_um: f64 = 0.0, in -1e6..=1e6;
        /// How far apart their own wells are.
        distance_um: f64 = 240.0, in 0.1..=1e5;
        /// How long it takes at the electrodes. Pre-compensation adds a few µs before and after.
        duration_us: f64 = 80.0, in 1e-3..=1e7;
        /// The axial frequency of one ion alone, in the shared well and in the two others. Of unequal ions that is `nominal.ion` if it is one of them, or else the first.
        frequency_mhz: f64 = 1.0, in 1e-3..=100;
        /// With a layout or fields: the difference of the two radial frequencies at each ion. By default they are free.
        splitting_mhz: Option<f64> = None, in 0..=100;
        /// The angle of the higher of those modes, as for a well.
        tilt_deg: Option<f64> = None, in -180..=180;
    }
}

section! {
    Sequence {
        /// The ions, in their order along the axis: species such as `40Ca+`, masses in u, or several as in `2*40Ca+`. By default one of `nominal.ion`.
        ions: Vec<String> = Vec::new();
        /// Where they start, if they share one well. By default 0.
        at_um: Option<f64> = None, in -1e6..=1e6;
        /// Where each ion starts, in place of `at_um`. Those with the same place share a well.
        places_um: Vec<f64> = Vec::new(), each -1e6..=1e6;
        /// The axial frequency of one ion alone in any of the wells, as in `[design.split]`.
        frequency_mhz: f64 = 1.0, in 1e-3..=100;
        /// With a layout or fields: the difference of each well's two radial frequencies. By default they are free.
        splitting_mhz: Option<f64> = None, in 0..=100;
        /// The angle of the higher of those modes, as for a well.
        tilt_deg: Option<f64> = None, in -180..=180;
        /// What is done, one after another.
        steps: Vec<Step> = Vec::new();
    }
}

section! {
    Step {
        /// What is done. A move takes the well of `ion` to `to_um`. A split parts the pair that `ion` is one of. A merge brings `ion` and the next together, in their middle.
        action: Option<Action> = None;
        /// How long it takes.
        duration_us: Option<f64> = None, in 1e-3..=1e7;
        /// The ion, counted from 1 along the axis. By default 1.
        ion: Option<usize> = None, in 1..=50;
        /// For a move: where it ends.
        to_um: Option<f64> = None, in -1e6..=1e6;
        /// For a move at a constant speed: how long it takes to get there, and to stop. By default it never coasts.
        ramp_us: Option<f64> = None, in 1e-3..=1e7;
        /// For a split: how far apart the two wells end.
        distance_um: Option<f64> = None, in 0.1..=1e5;
    }
}

section! {
    Noise {
        /// The quanta that field noise gives one resting ion of `nominal.ion` in a second, at `frequency_mhz`.
        heating_quanta_per_s: Option<f64> = None, in 0..=1e9;
        /// The one-sided spectrum of each component of the field noise at `frequency_mhz`, in place of `heating_quanta_per_s`.
        field_v2_per_m2_hz: Option<f64> = None, in 0..=1;
        /// That frequency.
        frequency_mhz: f64 = 1.0, in 1e-3..=100;
        /// The spectrum falls as this power of the frequency.
        exponent: f64 = 1.0, in -2..=6;
        /// The white noise of each DAC, before its filters. The channels are independent.
        dac_nv_per_root_hz: f64 = 0.0, in 0..=1e9;
    }
}
