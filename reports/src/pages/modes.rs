//! Ions at rest, and their modes.

use crate::draw::{Layout, Plot, colour};
use crate::html::{Report, number};
use iontwin_scenarios::{AtRest, Modes, ModesVerdict, wiring_in_words};

/// Over several rows, at most this many of the lowest modes are drawn.
const MOST_CURVES: usize = 7;

fn vector([x, y, z]: [f64; 3]) -> String {
    // Adding zero turns −0 into 0.
    [x, y, z].map(|value| format!("{:.3}", (value * 1e3).round() / 1e3 + 0.0)).join(", ")
}

/// A row for each ion: its number, its species, its place, its distance from the null and its micromotion.
pub fn ion_rows(modes: &Modes) -> ([&'static str; 5], Vec<[String; 5]>) {
    let rest = &modes.first;
    let row = |(index, &place): (usize, &[f64; 3])| {
        let [off_null, micromotion] = [&rest.off_null_um, &rest.micromotion_amplitude_nm]
            .map(|values| values.as_ref().map_or("–".into(), |values| format!("{:.3}", values[index])));
        [(index + 1).to_string(), modes.ions[index].clone(), vector(place), off_null, micromotion]
    };
    let header = ["ion", "species", "x, y, z (µm)", "off the null (µm)", "micromotion (nm)"];
    (header, rest.positions_um.iter().flatten().enumerate().map(row).collect())
}

/// A row for each mode: its number, its frequencies, and the ion that moves most in it with its direction.
pub fn mode_rows(modes: &Modes) -> ([&'static str; 5], Vec<[String; 5]>) {
    let rest = &modes.first;
    let row = |(index, (mhz, parts)): (usize, (&f64, &Vec<[f64; 3]>))| {
        let length = |ion: &usize| parts[*ion].iter().map(|part| part * part).sum::<f64>().sqrt();
        let busiest =
            (0..parts.len()).rev().max_by(|a, b| (length(a) as f32).total_cmp(&(length(b) as f32))).unwrap_or_default();
        let exact = rest.floquet_modes_mhz.as_ref().map_or("–".into(), |exact| format!("{:.5}", exact[index]));
        [
            (index + 1).to_string(),
            format!("{mhz:.5}"),
            exact,
            (busiest + 1).to_string(),
            vector(parts[busiest].map(|part| part / length(&busiest))),
        ]
    };
    let header = ["mode", "frequency (MHz)", "in the full RF (MHz)", "ion that moves most", "its direction"];
    (header, rest.modes_mhz.iter().flatten().zip(rest.mode_vectors.iter().flatten()).enumerate().map(row).collect())
}

/// The null, the Mathieu q and the depth, a sentence each.
pub fn modes_in_words(modes: &Modes) -> Vec<String> {
    let rest = &modes.first;
    let depth = match (rest.depth_ev, rest.depth_at_least_ev, rest.saddle_um) {
        (Some(ev), _, Some(saddle)) => {
            Some(format!("The well is {} eV deep, to a saddle at {} µm.", number(ev), vector(saddle)))
        }
        (Some(ev), ..) => Some(format!("The well is {} eV deep along the axis.", number(ev))),
        (_, least, _) => least.map(|ev| {
            format!("The well's pass lies beyond the known fields, within which it is {} eV deep.", number(ev))
        }),
    };
    let null = rest.rf_null_um.map(|null| format!("The RF null is at {} µm.", vector(null)));
    let whose = if modes.ions.iter().all(|ion| *ion == modes.ions[0]) { "" } else { " of the lightest ion" };
    let q = rest.mathieu_q.map(|q| format!("The Mathieu q{whose} are {}.", vector(q)));
    let rows = (!modes.rows.is_empty())
        .then(|| format!("These figures are of the first of {} rows of voltages.", modes.rows.len()));
    let trap = modes.trap.as_ref().map(|trap| trap.in_words());
    [null, q, depth, rows, trap, wiring_in_words(&modes.channel_names)].into_iter().flatten().collect()
}

fn over_the_rows(
    rows: &[AtRest],
    y_label: &str,
    labels: impl Iterator<Item = String>,
    of: impl Fn(&AtRest, usize) -> Option<f64>,
) -> Plot {
    labels.take(MOST_CURVES).enumerate().fold(Plot::new("row of voltages", y_label), |plot, (index, label)| {
        let (numbers, values): (Vec<f64>, Vec<f64>) =
            (0u32..).zip(rows).filter_map(|(row, rest)| Some((f64::from(row), of(rest, index)?))).unzip();
        plot.line(&label, colour(index), &numbers, &values)
    })
}

/// The report of ions at rest.
pub fn modes_report(modes: &Modes) -> Report {
    let mut page = Report::new(&format!(
        "The modes of {} in {}",
        modes.ions.first().map_or("", |_| if modes.ions.len() > 1 { "a crystal" } else { &modes.ions[0] }),
        modes.scenario
    ));
    let (rest, rows) = (&modes.first, &modes.rows);
    page.facts(&modes.lab_in_words);
    page.verdict(rest.verdict == ModesVerdict::Ok, &rest.verdict.to_string(), &rest.reason, &modes.warnings);
    let all = if rows.is_empty() { std::slice::from_ref(rest) } else { rows };
    let path = |ion: usize| all.iter().filter_map(|rest| Some(rest.positions_um.as_ref()?[ion])).collect();
    if let Some(layout) = modes.trap.as_ref().and_then(|trap| Layout::new(trap, (0..modes.ions.len()).map(path))) {
        page.figure("The trap from above, with the ions. The RF is orange.", layout);
    }
    if !rows.is_empty() {
        let count = rows.iter().filter_map(|rest| rest.modes_mhz.as_ref()).map(Vec::len).max().unwrap_or(0);
        let of_mode = |rest: &AtRest, mode: usize| Some(rest.modes_mhz.as_ref()?[mode]);
        page.figure(
            "The lowest modes.",
            over_the_rows(rows, "frequency (MHz)", (1..=count).map(|mode| format!("mode {mode}")), of_mode),
        );
        let axis = modes.trap.as_ref().and_then(|trap| "xyz".find(trap.axis)).unwrap_or(2);
        let ions = (1..).zip(&modes.ions).map(|(number, name): (usize, _)| format!("ion {number}, {name}"));
        page.figure(
            "Where the ions rest.",
            over_the_rows(rows, "position (µm)", ions, |rest, ion| Some(rest.positions_um.as_ref()?[ion][axis])),
        );
    }
    page.text(&modes_in_words(modes).join(" "));
    for (heading, (header, rows)) in [("Ions", ion_rows(modes)), ("Modes", mode_rows(modes))] {
        if !rows.is_empty() {
            page.heading(heading);
            page.table(header, rows);
        }
    }
    page
}
