//! A designed waveform and what it does.

use super::TIME;
use crate::draw::{GREY, Plot, along, colour};
use crate::html::{Page, number};
use iontwin_scenarios::{DesignStudy, Performance, WellTrack};

/// A line for each channel, coloured by its place along the axis.
pub(super) fn channels(y_label: &str, times: &[f64], channels: &[Vec<f64>]) -> Plot {
    let count = channels.len();
    let swing = |index: usize| {
        iontwin_estimators::series::largest(channels[index].iter().map(|volts| volts - channels[index][0]))
    };
    let mut busiest: Vec<usize> = (0..count).filter(|&index| swing(index) > 1e-3).collect();
    busiest.sort_by(|&a, &b| swing(b).total_cmp(&swing(a)));
    busiest.truncate(5);
    let label = |index: usize| if busiest.contains(&index) { format!("ch {}", index + 1) } else { String::new() };
    channels.iter().enumerate().fold(Plot::new(TIME, y_label), |plot, (index, volts)| {
        plot.line(&label(index), along(index, count), times, volts)
    })
}

pub(super) fn describe(page: &mut Page, study: &DesignStudy) {
    let cases = [
        ("nominal lab", Some(&study.predicted)),
        ("real lab", study.real.as_ref()),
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
        [name.clone(), delay, position, frequency, depth, quanta, rotation, number(well.gate.infidelity)]
    };
    page.heading("Performance");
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

    let shown = study.real.as_ref().unwrap_or(&study.predicted);
    let times = &shown.wells[0].time_us;
    page.heading("Voltages");
    page.figure(
        "Before the filters. Channels run from blue to red along the axis.",
        channels("AWG voltage (V)", &study.waveform.times(), study.waveform.channels()),
    );
    page.figure("After the filters.", channels("electrode voltage (V)", times, &shown.electrode_volts));
    let count = shown.potentials.len();
    let wells = shown.potentials.iter().enumerate().fold(
        Plot::new("position (µm)", "potential (V)"),
        |plot, (index, (time, positions, potential))| {
            plot.line(
                &if index % 2 == 0 { format!("{time:.1} µs") } else { String::new() },
                along(index, count),
                positions,
                potential,
            )
        },
    );
    page.figure("The wells along the way.", wells);
    let current = Plot::new(TIME, "op-amp current (mA)").line("largest asked for", colour(0), times, &shown.current_ma);
    let limit = |plot: Plot| plot.dashes("limit", GREY, times, &vec![shown.current_limit_ma; times.len()]);
    page.figure(
        &format!("The current, against a limit of {} mA.", number(shown.current_limit_ma)),
        if shown.current_over_limit > 0.2 { limit(current) } else { current },
    );

    page.heading("Motion");
    let plot = |y_label: &str, of: fn(&WellTrack) -> &Vec<f64>| {
        tracks.iter().enumerate().fold(Plot::new(TIME, y_label), |plot, (index, (name, well))| {
            plot.line(name, colour(index), &well.time_us, of(well))
        })
    };
    page.figure("The ion's velocity, by Newton's equation.", plot("velocity (m/s)", |well| &well.velocity_m_s));
    page.figure(
        "The well's distance from its plan, net of pure delay.",
        plot("position − plan (µm)", |well| &well.offset_from_plan_um),
    );
    page.figure("The axial frequency.", plot("frequency (MHz)", |well| &well.frequency_mhz));
    page.figure("The depth, to the lower barrier.", plot("depth (eV)", |well| &well.depth_ev));
}
