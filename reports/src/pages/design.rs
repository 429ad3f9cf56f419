//! A designed waveform and what it does.

use super::TIME;
use crate::draw::{COLOURS, GREY, Layout, PALE, Plot, Strips, colour};
use crate::html::{Report, number};
use iontwin_estimators::series::{extent, largest};
use iontwin_lab::Waveform;
use iontwin_scenarios::{DesignStudy, Performance, RadialTrack, RunResult, WellTrack};

/// What to call each of this many channels.
pub(super) fn channel_names(result: &RunResult, count: usize) -> Vec<String> {
    let name = |index: usize| result.channel_names.get(index).filter(|name| name.parse::<usize>().is_err()).cloned();
    (0..count).map(|index| name(index).unwrap_or_else(|| format!("ch {}", index + 1))).collect()
}

/// A line for each channel. Those that change most have a colour and their name, and the others are grey.
pub(super) fn channels(result: &RunResult, y_label: &str, times: &[f64], channels: &[Vec<f64>]) -> Plot {
    /// In volts: a few steps of a DAC.
    const IDLE: f64 = 1e-3;
    /// Curves this close, as a share of their swing, would hide each other. They are drawn as one, with both names.
    const ALIKE: f64 = 0.005;
    /// A legend has room for this many names of one curve.
    const MOST_NAMES: usize = 2;
    let swings: Vec<f64> =
        channels.iter().map(|channel| largest(channel.iter().map(|volts| volts - channel[0]))).collect();
    let swing = |index: usize| swings[index];
    let are_alike =
        |a: usize, b: usize| channels[a].iter().zip(&channels[b]).all(|(x, y)| (x - y).abs() <= ALIKE * swing(a));
    let mut busiest: Vec<Vec<usize>> = Vec::new();
    for index in (0..channels.len()).filter(|&index| swing(index) > IDLE) {
        match busiest.iter_mut().find(|group| are_alike(group[0], index)) {
            Some(group) => group.push(index),
            None => busiest.push(vec![index]),
        }
    }
    busiest.sort_by(|a, b| swing(b[0]).total_cmp(&swing(a[0])));
    busiest.truncate(COLOURS);
    busiest.sort_unstable();
    let (names, mut plot) = (channel_names(result, channels.len()), Plot::new(TIME, y_label));
    for index in (0..channels.len()).filter(|index| !busiest.iter().any(|group| group.contains(index))) {
        plot = plot.line("others", PALE, times, &channels[index]);
    }
    for (rank, group) in busiest.iter().enumerate() {
        let shown: Vec<&str> = group.iter().take(MOST_NAMES).map(|&index| &names[index][..]).collect();
        let label = shown.join(", ") + if group.len() > MOST_NAMES { ", …" } else { "" };
        plot = plot.line(&label, colour(rank), times, &channels[group[0]]);
    }
    plot
}

/// The voltages as a map of electrode against time.
pub(super) fn voltage_map(page: &mut Report, result: &RunResult, waveform: &Waveform) {
    let (volts, period) = (waveform.channels().to_vec(), waveform.sample_period());
    page.figure(
        "Each channel's voltage, before the filters.",
        Strips { names: channel_names(result, volts.len()), period, volts },
    );
}

/// The layout with the wells' paths, their three frequencies and their distance from the null.
fn across_the_axis(page: &mut Report, result: &RunResult, shown: &Performance, tracks: &[(String, &WellTrack)]) {
    let Some(trap) = &result.trap else { return };
    let radial: Vec<(&String, &WellTrack, &RadialTrack)> =
        tracks.iter().filter_map(|(name, well)| Some((name, *well, well.radial.as_ref()?))).collect();
    page.heading("Across the axis");
    let row = |(name, _, radial): &(&String, &WellTrack, &RadialTrack)| {
        let range =
            |mhz: &[f64]| <[f64; 2]>::from(extent(mhz.iter().copied())).map(|mhz| format!("{mhz:.3}")).join(" to ");
        let quanta: Vec<String> = radial.quanta_by_mode.iter().map(|&quanta| number(quanta)).collect();
        [
            name.to_string(),
            number(radial.off_null_um),
            number(radial.micromotion_nm),
            range(&radial.lower_mhz),
            range(&radial.higher_mhz),
            quanta.join(", "),
        ]
    };
    let header = [
        "case",
        "off the null (µm)",
        "micromotion (nm)",
        "lower radial (MHz)",
        "higher radial (MHz)",
        "final quanta: axial, lower, higher",
    ];
    page.table(header, radial.iter().map(row));
    let of_wells = shown.wells.iter().filter_map(|well| Some(well.radial.as_ref()?.path_um.clone()));
    let paths = shown.crystal.as_ref().map_or_else(|| of_wells.collect(), |crystal| crystal.path_um.clone());
    if let Some(layout) = Layout::new(trap, paths) {
        page.main_figure("The trap from above, with the way from the dot. The RF is orange.", layout);
    }
    for (index, (well, across)) in shown.wells.iter().filter_map(|well| Some((well, well.radial.as_ref()?))).enumerate()
    {
        let modes = [
            ("axial", &well.frequency_mhz),
            ("lower radial", &across.lower_mhz),
            ("higher radial", &across.higher_mhz),
        ];
        let plot = modes.iter().enumerate().fold(Plot::new(TIME, "frequency (MHz)"), |plot, (mode, (name, mhz))| {
            plot.line(name, colour(mode), &well.time_us, mhz)
        });
        page.figure(&format!("The three frequencies of well {}, in the pseudopotential.", index + 1), plot);
    }
    if radial.is_empty() {
        return;
    }
    let plot = |y_label: &str, of: fn(&RadialTrack) -> &Vec<f64>| {
        radial.iter().enumerate().fold(Plot::new(TIME, y_label), |plot, (index, (name, well, radial))| {
            plot.line(name, colour(index), &well.time_us, of(radial))
        })
    };
    page.figure("The well's distance from the RF null.", plot("distance (µm)", |radial| &radial.distance_from_null_um));
    page.figure("The tilt of the higher radial mode.", plot("tilt (°)", |radial| &radial.tilt_deg));
}

pub(super) fn describe(page: &mut Report, result: &RunResult, study: &DesignStudy) {
    let cases = [
        ("nominal lab", Some(&study.predicted)),
        ("simulated lab", study.real.as_ref()),
        ("not pre-compensated", study.without_precompensation.as_ref()),
    ];
    let cases: Vec<(&str, &Performance)> =
        cases.into_iter().filter_map(|(name, performance)| Some((name, performance?))).collect();
    let name = |case: &str, well: usize| match (cases.len(), study.predicted.wells.len()) {
        (_, 1) => case.to_owned(),
        (1, _) => format!("well {}", well + 1),
        _ => format!("{case}, well {}", well + 1),
    };
    let tracks: Vec<(String, &WellTrack)> = cases
        .iter()
        .flat_map(|(case, performance)| {
            performance.wells.iter().enumerate().map(|(index, well)| (name(case, index), well))
        })
        .collect();
    let row = |(name, well): &(String, &WellTrack)| {
        let [delay, position, frequency, depth, quanta, rotation] = [
            well.delay_us,
            well.position_error_um,
            100.0 * well.frequency_error,
            well.min_depth_ev,
            well.final_quanta,
            well.gate.rotation_rad,
        ]
        .map(number);
        let is_a_bound = well.radial.as_ref().is_some_and(|radial| radial.depth_is_a_lower_bound);
        let depth = if is_a_bound { format!("over {depth}") } else { depth };
        [name.clone(), delay, position, frequency, depth, quanta, rotation, number(well.gate.infidelity)]
    };
    let with_a_crystal = &cases[..1 + usize::from(study.real.is_some())];
    super::crystal::describe(page, with_a_crystal, study.durations.as_ref());
    if !tracks.is_empty() {
        page.heading("Performance");
    }
    page.table(
        [
            "case",
            "delay (µs)",
            "position error (µm)",
            "frequency error (%)",
            "least depth (eV)",
            "final quanta",
            "gate rotation (rad)",
            "gate infidelity",
        ],
        tracks.iter().map(row),
    );

    match &study.forecast {
        Some(forecast) => {
            page.heading("The forecast for learning");
            page.text(&forecast.in_words().join(" "));
        }
        None if study.fast_motion.ripple_nm > 0.0 => page.text(&study.fast_motion.in_words()),
        None => {}
    }

    let shown = study.real.as_ref().unwrap_or(&study.predicted);
    let times = &shown.time_us;
    across_the_axis(page, result, shown, &tracks);
    page.heading("Voltages");
    voltage_map(page, result, &study.waveform);
    page.figure(
        "The voltages before the filters.",
        channels(result, "AWG voltage (V)", &study.waveform.times(), study.waveform.channels()),
    );
    page.main_figure(
        "The voltages after the filters.",
        channels(result, "electrode voltage (V)", times, &shown.electrode_volts),
    );
    let wells = shown.potentials.iter().enumerate().fold(
        Plot::new("position (µm)", "potential (V)"),
        |plot, (index, (time, positions, potential))| {
            plot.line(&format!("{time:.1} µs"), colour(index), positions, potential)
        },
    );
    page.main_figure("The wells along the way.", wells);
    let current = Plot::new(TIME, "op-amp current (mA)").line("largest asked for", colour(0), times, &shown.current_ma);
    let limit = |plot: Plot| plot.dashes("limit", GREY, times, &vec![shown.current_limit_ma; times.len()]);
    if shown.current_limit_ma > 0.0 {
        page.figure(
            &format!("The current, against a limit of {} mA.", number(shown.current_limit_ma)),
            if shown.current_over_limit > 0.2 { limit(current) } else { current },
        );
    }

    if tracks.is_empty() {
        return;
    }
    page.heading("Motion");
    let plot = |y_label: &str, of: fn(&WellTrack) -> &Vec<f64>| {
        tracks.iter().enumerate().fold(Plot::new(TIME, y_label), |plot, (index, (name, well))| {
            plot.line(name, colour(index), &well.time_us, of(well))
        })
    };
    page.figure(
        "The ion's velocity by Newton's equation, as a mean over one sample and one oscillation.",
        plot("velocity (m/s)", |well| &well.velocity_m_s),
    );
    page.figure(
        "The well's distance from its plan, net of pure delay.",
        plot("position − plan (µm)", |well| &well.offset_from_plan_um),
    );
    page.figure("The axial frequency.", plot("frequency (MHz)", |well| &well.frequency_mhz));
    let is_a_bound =
        tracks.iter().any(|(_, well)| well.radial.as_ref().is_some_and(|radial| radial.depth_is_a_lower_bound));
    let caption = if is_a_bound {
        "The depth, at the least: its pass lies beyond the known fields."
    } else {
        "The depth, to the lowest pass."
    };
    page.figure(caption, plot("depth (eV)", |well| &well.depth_ev));
}
