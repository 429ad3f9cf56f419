//! The lab's hardware.

use super::{Faults, Noise, PerChannel};
use iontwin_hardware_models::Trap as Model;

choice!(Axis { X, Y, Z });
choice!(Board { New, Old });
choice!(DacDevice { Fastino, Zotino, Shuttler, Pdq });
choice!(Shape { Butterworth, Bessel, Rc });

section! {
    /// A lab.
    Lab {
        /// The ion.
        ion: Ion = Ion::default();
        /// The electrodes.
        trap: Trap = Trap::default();
        /// The waveform generator, and the lab's limits.
        awg: Awg = Awg::default();
        /// The op-amp and the filters of each channel. Each number but `filters_per_channel` may be a list, with one for each channel.
        filter: Filter = Filter::default();
        /// The laser beam, or the first of a Raman pair.
        beam: Beam = Beam::default();
        /// State detection.
        detector: Detector = Detector::default();
        /// What acts on the qubit besides the beam, while the drive is on.
        qubit: Qubit = Qubit::default();
        /// The faults that the lab is known to have. The twin has them too. Velocities allow for `zero_mhz`, `light_shift_mhz` and `field_gradient_mhz_per_mm`.
        faults: Faults = Faults::default();
        /// The noise that heats the ions during a design's waveform. By default there is none.
        noise: Noise = Noise::default();
        /// How long things take, which gives `lab_time_s`.
        timing: Timing = Timing::default();
    }
}

section! {
    Timing {
        /// A shot, with its cooling and detection. A controller's own `shot_time_us` takes its place.
        shot_ms: f64 = 1e3 * iontwin_lab::Timing::default().shot, in 1e-3..=1e5;
        /// Changing to another setting.
        row_ms: f64 = 1e3 * iontwin_lab::Timing::default().row, in 0..=1e5;
        /// A call to measure, beyond its rows.
        call_s: f64 = iontwin_lab::Timing::default().call, in 0..=1e3;
        /// Loading a waveform.
        load_s: f64 = iontwin_lab::Timing::default().load, in 0..=1e4;
    }
}

section! {
    Ion {
        /// A name such as `9Be+`, `40Ca+`, `88Sr+` or `171Yb+`.
        species: String = "40Ca+".into();
        /// The mass, in place of the species'.
        mass_u: Option<f64> = None, in 1e-3..=1e9;
        /// The charge, unless the species states a higher one, as `40Ca2+` does.
        charge_e: f64 = 1.0, in 1..=1e6;
    }
}

section! {
    Trap {
        /// The segments' widths in order along the axis, centred on z = 0.
        widths_um: Vec<f64> = Model::ETH_WIDTHS.to_vec(), each 1..=1e5;
        /// The gap between segments.
        gap_um: f64 = Model::ETH_GAP, in 0..=1e4;
        /// The potential on the axis of an endless segment, in V/V.
        strength: f64 = Model::ETH_STRENGTH, in 1e-4..=1;
        /// The length over which a segment's edge is smeared out: roughly the distance to the ion.
        softness_um: f64 = Model::ETH_SOFTNESS, in 10..=1e4;
        /// A field solver's table, CSV or HDF5, in place of the segments. The path is from the scenario's folder.
        potentials: Option<String> = None;
        /// A surface trap, in place of the segments: a JSON, GDS or DXF file, or a table with the rings of each electrode. A ring is a list of `[x, y]` in µm.
        layout: Option<LayoutSource> = None;
        /// Any trap in three dimensions: a field solver's grid, or a folder with one for each electrode.
        fields: Option<String> = None;
        /// With a layout or fields: the coordinate that the ions travel along, in which all positions are given. If the RF null runs at an angle to it, they are measured along the null.
        axis: Option<Axis> = None;
        /// The electrodes that carry the RF. By default, those that are called RF.
        rf: Vec<ElectrodeName> = Vec::new();
        /// Its amplitude, from zero to peak.
        rf_amplitude_v: Option<f64> = None, in 1e-3..=1e5;
        /// Its frequency.
        rf_frequency_mhz: Option<f64> = None, in 1e-3..=1e4;
        /// A point near the RF null, if there are several. By default it is the one that confines best.
        near_um: Option<[f64; 3]> = None, each -1e6..=1e6;
        /// The unit of length of a DXF layout, or of fields that do not state it, such as `m`, `mm` or `40 um`.
        length_unit: Option<String> = None;
        /// If the RF is given as a field with no unit: the length that its volts are per. By default, `length_unit`.
        rf_field_per: Option<String> = None;
        /// If the RF is given as a pseudopotential in volts: what it was worked out for, unless its name says, as `1V1MHz1amu` does.
        rf_pseudopotential: Option<PseudopotentialDrive> = None;
        /// The layer of a GDS or DXF file that has the electrodes, if it has several: its number or its name. `"*"` makes each layer an electrode.
        layer: Option<ElectrodeName> = None;
        /// The datatypes of that layer that are metal, if that is not clear.
        datatypes: Vec<i16> = Vec::new();
        /// The layers whose texts name the electrodes. By default their own, or else the only one with texts on them.
        label_layers: Vec<ElectrodeName> = Vec::new();
        /// If a layout is drawn with its gaps: the widest. Each electrode is grown by half of that, or to the middle of a narrower one.
        layout_gap_um: Option<f64> = None, in 0..=1e3;
        /// Its cell, if it has several at the top.
        cell: Option<String> = None;
        /// For each AWG channel, its electrodes: names, or numbers from 1. By default each has its own, but for the RF and ground.
        channels: Vec<Vec<ElectrodeName>> = Vec::new();
        /// With a layout or fields: static volts by electrode, as in `{ RF = 0.5 }`. `GND` is all that is not drawn, unless an electrode has that name.
        bias_v: std::collections::BTreeMap<String, f64> = Default::default();
        /// A factor on each channel's potential. Channels beyond the list have 1.
        gains: Vec<f64> = Vec::new(), each 0..=100;
        /// A shift of each channel along the axis.
        shifts_um: Vec<f64> = Vec::new(), each -1e3..=1e3;
        /// A uniform stray field along the axis.
        stray_field_v_per_m: f64 = 0.0, in -1e5..=1e5;
        /// With a layout or fields: another, along x, y and z.
        stray_field_xyz_v_per_m: [f64; 3] = [0.0; 3], each -1e5..=1e5;
        /// The stray field's gradient along the axis.
        stray_gradient_v_per_m2: f64 = 0.0, in -1e9..=1e9;
    }
}

#[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(untagged, expecting = "expected a name or a number")]
pub(crate) enum ElectrodeName {
    Number(usize),
    Name(String),
}

impl std::fmt::Display for ElectrodeName {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Number(number) => write!(f, "{number}"),
            Self::Name(name) => f.write_str(name),
        }
    }
}

#[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(untagged, expecting = "expected a file's path, or a table with the rings of each electrode")]
pub(crate) enum LayoutSource {
    File(String),
    Drawn(serde_json::Map<String, serde_json::Value>),
}

section! {
    PseudopotentialDrive {
        /// The RF's amplitude, from zero to peak.
        amplitude_v: f64 = 1.0, in 1e-3..=1e5;
        /// Its frequency.
        frequency_mhz: f64 = 1.0, in 1e-3..=1e4;
        /// The mass of the ion, which has one charge.
        mass_u: f64 = 1.0, in 1e-3..=1e9;
    }
}

section! {
    Awg {
        /// The DAC, if it is one that is known by name. It sets the codes, the range, the channels and the sample periods that can be played.
        device: Option<DacDevice> = None;
        /// Whether a Fastino's cubic interpolator is used. A sample then lasts 2, 4, 8, … frames.
        interpolate: bool = false;
        /// A PDQ's clock: 50, which is the default, or 100.
        clock_mhz: Option<u32> = None, in 50..=100;
        /// How many cards of the device there are. By default one, or a PDQ stack of up to 15 boards.
        cards: Option<usize> = None, in 1..=64;
        /// For each channel, the device's own number of its output, from 0. The numbers run on from card to card. By default they are in order.
        outputs: Vec<usize> = Vec::new(), each 0..=2047;
        /// The gain of the amplifier after the DAC, for all channels or for each. It is negative if that inverts. Waveforms and limits are in the volts after it.
        gain: PerChannel = PerChannel::All(1.0), in -1e3..=1e3, each -1e3..=1e3;
        /// What that amplifier puts out for 0 V.
        offset_v: PerChannel = PerChannel::All(0.0), in -1e3..=1e3, each -1e3..=1e3;
        /// How long each sample is held.
        sample_period_us: f64 = 0.2, in 1e-4..=1e3;
        /// The DAC's resolution.
        bits: u32 = 16, in 4..=32;
        /// The DAC's range, of either sign, before any amplifier. By default 9 V. A `device` has its own, and is kept within this too if it is given.
        range_v: Option<f64> = None, in 1e-3..=1e4;
        /// The fastest that a voltage may change, at the AWG and at the electrode.
        max_slew_v_per_us: f64 = 4.0, in 1e-6..=1e6;
        /// Tighter limits for single channels.
        limits: Vec<ChannelLimit> = Vec::new();
        /// Each channel's voltage between shots. If there are any, every waveform that is loaded starts and ends at them. A controller's own take their place.
        standing_v: Option<Vec<f64>> = None, each -1e4..=1e4;
        /// The most settings measured at once. Each batch is saved before the next.
        batch: usize = 2000, in 1..=20_000;
    }
}

section! {
    ChannelLimit {
        /// The channel, from 1.
        channel: usize = 0, in 1..=512;
        /// Its lowest voltage.
        min_v: Option<f64> = None;
        /// Its highest voltage.
        max_v: Option<f64> = None;
        /// Its slew limit.
        max_slew_v_per_us: Option<f64> = None, in 1e-6..=1e6;
    }
}

section! {
    Filter {
        /// The filter board to start from: `new` slews at 4 V/µs, and `old`, whose op-amp is overloaded, at 0.7. The other keys replace its values.
        board: Board = Board::New;
        /// A ladder of either kind, or one RC. The boards have a Butterworth.
        shape: Shape = Shape::Butterworth;
        /// A ladder's order, which is 3 by default. Of any other but 1, only the response is simulated, and not the op-amp's current.
        order: Option<usize> = None, in 1..=12;
        /// A file with the measured step or frequency response, in place of the board and its filter; or a list with one for each channel. The path is from the scenario's folder.
        response: Option<Files> = None;
        /// If that file has several traces: the heading of the filter's output, or a part of it.
        response_column: Option<String> = None;
        /// Further filters after the first, which do not load it or each other.
        stages: Vec<FilterStage> = Vec::new();
        /// Where the filter alone is 3 dB down.
        corner_mhz: PerChannel = PerChannel::All(0.25), in 1e-4..=100, each 1e-4..=100;
        /// Its series resistor: 190 Ω on the new board, 19 Ω on the old.
        resistance_ohm: Option<PerChannel> = None, in 0.01..=1e7, each 0.01..=1e7;
        /// Its first capacitor. Component values replace the corner.
        c1_nf: Option<PerChannel> = None, in 1e-4..=1e6, each 1e-4..=1e6;
        /// A ladder's inductor.
        inductance_uh: Option<PerChannel> = None, in 1e-3..=1e7, each 1e-3..=1e7;
        /// A ladder's output capacitor.
        c3_nf: Option<PerChannel> = None, in 1e-4..=1e6, each 1e-4..=1e6;
        /// A factor on every impedance of the filter.
        impedance_scale: PerChannel = PerChannel::All(1.0), in 1e-3..=1e3, each 1e-3..=1e3;
        /// The op-amp's output resistor: 0 Ω on the new board, 50 Ω on the old.
        output_resistance_ohm: Option<PerChannel> = None, in 0..=1e6, each 0..=1e6;
        /// The op-amp's current limit: 62.7 mA on the new board, 101.5 mA on the old.
        current_limit_ma: Option<PerChannel> = None, in 1e-3..=1e6, each 1e-3..=1e6;
        /// How many filters each op-amp drives.
        filters_per_channel: u32 = 2, in 1..=64;
        /// The corner of the in-vacuum RC, or 0 for none. By default 0.81 MHz, or none with a measured `response`.
        vacuum_corner_mhz: Option<PerChannel> = None, in 0..=100, each 0..=100;
    }
}

section! {
    FilterStage {
        /// Its kind.
        shape: Shape = Shape::Rc;
        /// The order of a Butterworth or a Bessel filter, which is 3 by default.
        order: Option<usize> = None, in 1..=12;
        /// Where it alone is 3 dB down.
        corner_mhz: Option<PerChannel> = None, in 1e-4..=100, each 1e-4..=100;
        /// A measured response, in place of those three.
        response: Option<Files> = None;
        /// The trace of that file, if it has several.
        response_column: Option<String> = None;
    }
}

#[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(untagged, expecting = "expected a file's path, or a list with one for each channel")]
pub(crate) enum Files {
    All(String),
    Each(Vec<String>),
}

impl Files {
    pub fn paths(&self) -> &[String] {
        match self {
            Self::All(path) => std::slice::from_ref(path),
            Self::Each(paths) => paths,
        }
    }
}

section! {
    Beam {
        /// The wavelength.
        wavelength_nm: f64 = 729.35, in 10..=1e5;
        /// The 1/e² intensity radius at the focus.
        waist_um: f64 = 30.0, in 0.5..=1e5;
        /// From the waist to the ion, along the light: negative before the waist.
        focus_distance_mm: f64 = -2.27, in -1e4..=1e4;
        /// From the direction of the light to the trap's +z axis.
        angle_deg: f64 = 135.0, in 0..=180;
        /// With a layout or fields: how the light is turned about the axis, from the first of the other two coordinates towards the second. Over a layout, 0 is along the surface.
        azimuth_deg: f64 = 0.0, in -360..=360;
        /// Where on the trap axis the beam's centre lies.
        centre_um: f64 = 0.0, in -1e6..=1e6;
        /// Ω/2π there. For a pair, it is that with both beams centred on the ion.
        peak_rabi_mhz: f64 = 0.3, in 0..=100;
        /// The share of that peak that is in a broad pedestal.
        pedestal_fraction: f64 = 0.0, in 0..=1;
        /// How many times wider than the main beam the pedestal is.
        pedestal_width: f64 = 3.0, in 1..=100;
        /// The RMS by which the wavefronts depart from a Gaussian beam's, as one wave across the lit stretch of the axis.
        aberration_waves: f64 = 0.0, in -10..=10;
        /// How well the angle is known, as a standard deviation. No Doppler shift can reveal it. It enters the error of the absolute speed, and learning leaves a speed alone that is off by less.
        angle_err_deg: f64 = 0.0, in 0..=20;
        /// How well the wavelength is known, as a standard deviation.
        wavelength_err_nm: f64 = 0.0, in 0..=1e3;
        /// How well the waist is known. With the distance from it, it sets the wavefronts' curvature, and so enters the error of the flatness.
        waist_err_um: f64 = 0.0, in 0..=1e4;
        /// How well the distance from the waist is known.
        focus_distance_err_mm: f64 = 0.0, in 0..=1e4;
        /// How large an unknown aberration may be, of any shape. It cannot be told from a velocity, so it limits how flat that is known to be.
        aberration_err_waves: f64 = 0.0, in 0..=10;
        /// The other beam of a Raman pair. The ion absorbs from the first and emits into this one, so k₁ − k₂ sets the Doppler shift, and Ω follows the product of their amplitudes. What is not given here is as in the first, its uncertainties too.
        second: Option<SecondBeam> = None;
    }
}

section! {
    SecondBeam {
        /// From the direction of its light to the trap's +z axis.
        angle_deg: Option<f64> = None, in 0..=180;
        /// How it is turned about the axis.
        azimuth_deg: Option<f64> = None, in -360..=360;
        /// Its wavelength.
        wavelength_nm: Option<f64> = None, in 10..=1e5;
        /// Its 1/e² intensity radius at the focus.
        waist_um: Option<f64> = None, in 0.5..=1e5;
        /// From its waist to the ion.
        focus_distance_mm: Option<f64> = None, in -1e4..=1e4;
        /// Where on the trap axis its centre lies.
        centre_um: Option<f64> = None, in -1e6..=1e6;
    }
}

section! {
    Detector {
        /// The chance of reading +1 as −1, and of reading −1 as +1.
        readout_error: [f64; 2] = [0.005; 2], each 0..=0.45;
        /// Photons counted against a threshold, in place of those errors. +1 is the bright outcome.
        photons: Option<Photons> = None;
    }
}

section! {
    Photons {
        /// The mean count of a bright ion, background included.
        bright_counts: f64 = 25.0, in 0.01..=1000;
        /// The mean count of a dark one.
        dark_counts: f64 = 1.0, in 0..=1000;
        /// The smallest count that is called bright.
        threshold: usize = 8, in 1..=1000;
        /// The detection time.
        duration_us: f64 = 200.0, in 0..=1e7;
        /// The dark state's lifetime. A decay during detection turns it bright.
        lifetime_s: f64 = 1.045, in 1e-9..=1e9;
        /// Whether HDF5 files keep each setting's histogram of photon counts.
        keep_counts: bool = false;
    }
}

section! {
    Qubit {
        /// The chance of preparing the opposite state.
        prep_error: f64 = 0.0, in 0..=0.5;
        /// The standard deviation of a detuning that is constant in each shot. It is not Markovian.
        detuning_noise_mhz: f64 = 0.0, in 0..=100;
        /// A constant h/2π in H/ħ = ½ h·σ. An RF drive goes in x, and a Stark shift in z.
        hamiltonian_mhz: [f64; 3] = [0.0; 3], each -1e3..=1e3;
        /// Pure dephasing: the rate at which x and y decay.
        dephasing_per_us: f64 = 0.0, in 0..=1e3;
        /// Light on an S½ → P½ line, such as 422 nm in ⁸⁸Sr⁺. |0⟩ is ↓.
        scattering: Option<Scattering> = None;
        /// Any other jump operators.
        jumps: Vec<Jump> = Vec::new();
    }
}

section! {
    Scattering {
        /// The relative intensities of σ⁻, π and σ⁺ light.
        polarisation: [f64; 3] = [0.0, 1.0, 0.0], each 0..=1e6;
        /// The photons that an unpolarised ion scatters.
        rate_per_us: f64 = 0.0, in 0..=1e3;
        /// The laser's detuning in linewidths, which gives unbalanced σ light a Stark shift.
        detuning_linewidths: f64 = 0.0, in -1e3..=1e3;
    }
}

section! {
    Jump {
        /// The rate.
        rate_per_us: f64 = 0.0, in 0..=1e3;
        /// The operator's real part by rows, in the basis |0⟩, |1⟩.
        re: [[f64; 2]; 2] = [[0.0; 2]; 2];
        /// Its imaginary part.
        im: [[f64; 2]; 2] = [[0.0; 2]; 2];
    }
}
