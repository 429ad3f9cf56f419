//! Ions that feel each other: their paths, their modes, their splits and what is left.

use super::TIME;
use crate::draw::{COLOURS, GREY, INK, PALE, Plot, Relief, colour};
use crate::html::{Report, number};
use iontwin_scenarios::{CrystalTrack, DurationPoint, Durations, ModeTrack, PartingTrack, Performance};

/// The modes of a large crystal are listed from the hottest, and only this many.
const MOST_MODES: usize = 12;

fn modes_table(page: &mut Report, crystals: &[(&str, &CrystalTrack)]) {
    let rows = crystals.iter().flat_map(|(case, crystal)| {
        let mut modes: Vec<&ModeTrack> = crystal.modes.iter().collect();
        if modes.len() > MOST_MODES {
            modes.sort_by(|a, b| b.total_quanta().total_cmp(&a.total_quanta()));
        }
        modes.into_iter().take(MOST_MODES).map(move |mode| {
            let last = mode.frequency_mhz.last().copied().unwrap_or_default();
            let [mhz, motion, squeezing, field, dac, total] = [
                last,
                mode.quanta,
                mode.squeezing_quanta,
                mode.field_noise_quanta,
                mode.dac_noise_quanta,
                mode.total_quanta(),
            ]
            .map(number);
            [case.to_string(), mode.name.clone(), mhz, motion, squeezing, field, dac, total]
        })
    });
    page.table(
        ["case", "mode", "at the end (MHz)", "quanta from motion", "squeezing", "field noise", "DAC noise", "in all"],
        rows,
    );
}

fn partings_table(page: &mut Report, crystals: &[(&str, &CrystalTrack)]) {
    let row = |case: &str, parting: &PartingTrack| {
        [
            case.into(),
            format!("{} at {} µm", parting.kind, number(parting.at_um)),
            parting.parted.map_or("–", |parted| if parted { "yes" } else { "NO" }).into(),
            number(parting.critical_us),
            number(parting.softest_mhz),
            number(parting.critical_distance_um),
            number(parting.quartic_v_per_m4),
            parting.window_v_per_m.map_or("–".into(), |edges| edges.map(number).join(" to ")),
        ]
    };
    let header = [
        "case",
        "step",
        "parted",
        "softest at (µs)",
        "its frequency (MHz)",
        "distance then (µm)",
        "quartic term (V/m⁴)",
        "window (V/m)",
    ];
    page.table(
        header,
        crystals.iter().flat_map(|(case, crystal)| crystal.partings.iter().map(|parting| row(case, parting))),
    );
}

fn frequencies(times: &[f64], modes: &[ModeTrack]) -> Plot {
    let plot = Plot::new(TIME, "frequency (MHz)");
    let others = modes.iter().skip(COLOURS).enumerate();
    let plot = others.fold(plot, |plot, (rank, mode)| {
        plot.line(if rank == 0 { "higher" } else { "" }, PALE, times, &mode.frequency_mhz)
    });
    modes
        .iter()
        .take(COLOURS)
        .enumerate()
        .fold(plot, |plot, (rank, mode)| plot.line(&mode.name, colour(rank), times, &mode.frequency_mhz))
}

fn against_duration(page: &mut Report, durations: &Durations) {
    let curve = |of: fn(&DurationPoint) -> Option<f64>| -> (Vec<f64>, Vec<f64>) {
        durations
            .points
            .iter()
            .filter_map(|point| Some((point.duration_us, of(point).filter(|quanta| *quanta > 0.0)?)))
            .unzip()
    };
    let mut curves = vec![("motion", colour(0), curve(|point| point.motion_quanta))];
    if durations.suggested_us.is_some() {
        curves.extend([
            ("heating", colour(1), curve(|point| point.heating_quanta)),
            ("in all", INK, curve(DurationPoint::total_quanta)),
        ]);
    }
    let plot = curves.iter().fold(
        Plot::new("duration (µs)", "quanta in all modes").log(false, true),
        |plot, (name, colour, (times, quanta))| {
            plot.line(name, *colour, times, quanta).points("", *colour, times, quanta, &[])
        },
    );
    let refused =
        durations.points.iter().filter(|point| point.refusal.is_some()).map(|point| number(point.duration_us));
    let refused = refused
        .reduce(|list, next| format!("{list}, {next}"))
        .map_or(String::new(), |list| format!(" There is no waveform at {list} µs."));
    page.figure(
        &format!(
            "The excitation against the duration, in the nominal lab. Each point is a design of its own.{refused}"
        ),
        plot,
    );
}

/// Where the ions end, against the field that is added.
fn window(page: &mut Report, crystals: &[(&str, &CrystalTrack)]) {
    let of = |crystal: &CrystalTrack| crystal.partings.iter().find_map(|parting| parting.window_v_per_m);
    let windows: Vec<(&str, [f64; 2])> =
        crystals.iter().filter_map(|(case, crystal)| Some((*case, of(crystal)?))).collect();
    let Some(reach) =
        windows.iter().map(|(_, [low, high])| low.abs().max(high.abs()) + (high - low) / 2.0).reduce(f64::max)
    else {
        return;
    };
    let plot = Plot::new("added field along the axis (V/m)", "ions in the upper well").dashes(
        "no shim",
        GREY,
        &[0.0; 2],
        &[0.0, 2.0],
    );
    let plot = windows.iter().enumerate().fold(plot, |plot, (rank, &(case, [low, high]))| {
        plot.line(case, colour(rank), &[-reach, low, low, high, high, reach], &[0.0, 0.0, 1.0, 1.0, 2.0, 2.0])
    });
    page.figure("What a scan of the tilt shim shows for the first split. The ions part on the middle step.", plot);
}

/// The last of the `cases` is drawn.
pub(super) fn describe(page: &mut Report, cases: &[(&str, &Performance)], durations: Option<&Durations>) {
    let crystals: Vec<(&str, &CrystalTrack)> =
        cases.iter().filter_map(|(case, performance)| Some((*case, performance.crystal.as_ref()?))).collect();
    let (Some((case, shown)), Some(landscape)) =
        (crystals.last(), cases.last().and_then(|(_, shown)| shown.landscape.clone()))
    else {
        return;
    };
    page.heading(&format!("The ions: {}", shown.ions.join(", ")));
    let relief = Relief { landscape, times: shown.time_us.clone(), paths: shown.position_um.clone() };
    page.main_figure(&format!("The potential along the axis in the {case}, with the ions' paths in white."), relief);
    let (axial, radial) = shown.modes.split_at(shown.ions.len());
    page.main_figure("The axial modes.", frequencies(&shown.time_us, axial));
    if !radial.is_empty() {
        page.figure("The radial modes, in the pseudopotential.", frequencies(&shown.time_us, radial));
    }
    durations.into_iter().for_each(|durations| against_duration(page, durations));
    window(page, &crystals);
    partings_table(page, &crystals);
    modes_table(page, &crystals);
}
