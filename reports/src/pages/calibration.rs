//! A calibration: what the data fixed, what they did not, and how well it predicts.

use super::with_verdict;
use crate::draw::{GREY, INK, Plot, colour};
use crate::html::{Report, number, with_error};
use iontwin_estimators::calibration::ScanComparison;
use iontwin_scenarios::{CalibratedKey, Calibration};

const POSITION: &str = "position (µm)";

fn velocities(scan: &ScanComparison) -> Plot {
    Plot::new(POSITION, "velocity (m/s)")
        .dashes("nominal lab", GREY, &scan.position_um, &scan.nominal_m_s)
        .line("calibrated lab", colour(0), &scan.position_um, &scan.calibrated_m_s)
        .points("measured", INK, &scan.position_um, &scan.measured_m_s, &scan.measured_err_m_s)
}

fn residuals(scans: &[ScanComparison]) -> Plot {
    /// More would crowd the legend.
    const MOST_LABELS: usize = 7;
    scans.iter().enumerate().fold(Plot::new(POSITION, "measured − calibrated (m/s)"), |plot, (index, scan)| {
        let misses: Vec<f64> = scan.measured_m_s.iter().zip(&scan.calibrated_m_s).map(|(a, b)| a - b).collect();
        let label = if scans.len() <= MOST_LABELS { format!("crossing {}", index + 1) } else { String::new() };
        plot.points(&label, colour(index), &scan.position_um, &misses, &scan.measured_err_m_s)
    })
}

fn is_per_channel(key: &CalibratedKey) -> bool {
    ["nominal.trap.gains.", "nominal.trap.shifts_um."].iter().any(|list| key.key.starts_with(list))
}

fn per_channel(calibration: &Calibration, list: &str, label: &str) -> Plot {
    let keys: Vec<&CalibratedKey> = calibration.keys.iter().filter(|key| key.key.starts_with(list)).collect();
    let channels: Vec<f64> = (1..=keys.len()).map(|channel| channel as f64).collect();
    let each = |of: fn(&CalibratedKey) -> f64| keys.iter().map(|key| of(key)).collect::<Vec<f64>>();
    Plot::new("channel", label).dashes("nominal", GREY, &channels, &each(|key| key.nominal)).points(
        "calibrated",
        colour(0),
        &channels,
        &each(|key| key.written),
        &each(|key| key.err.unwrap_or_default()),
    )
}

fn keys(page: &mut Report, calibration: &Calibration) {
    let row = |key: &CalibratedKey| [key.key.clone(), number(key.nominal), with_error(key.written, key.err)];
    page.heading("What the data fix");
    page.table(["key", "nominal", "calibrated"], calibration.keys.iter().filter(|key| key.value.is_some()).map(row));
    page.heading("What they do not");
    page.text("The scenario has the most probable value of each. One with no error bar was not seen at all, and stays nominal. The temperature holds for the nominal Lamb-Dicke factor, since the data show only η²·n̄.");
    let open = calibration.keys.iter().filter(|key| key.value.is_none() && !is_per_channel(key));
    page.table(["key", "nominal", "written"], open.map(row));
    page.text("The velocity in the beam fixes a few combinations of the electrodes' gains and positions, and seldom one alone. Together the written values give that velocity; one by one they are hardly better known than before.");
    page.figure("Each channel's gain.", per_channel(calibration, "nominal.trap.gains.", "gain"));
    page.figure(
        "Each channel's shift along the axis.",
        per_channel(calibration, "nominal.trap.shifts_um.", "shift (µm)"),
    );
}

/// The report of a calibration.
pub fn calibration_report(calibration: &Calibration) -> Report {
    let mut page = Report::new("The calibrated lab");
    page.facts(&calibration.scenario().nominal_lab_in_words());
    let mut page = with_verdict(page, &calibration.assessment);
    let [from, to] = calibration.holds_um;
    page.text(&format!(
        "From {}. It holds from {from} to {to} µm along the axis, where the beam showed the velocity, and for wells like those that were measured. Elsewhere the trap is known little better than before.",
        calibration.runs.join(", ")
    ));
    page.heading("The fit and its check");
    if let Some(first) = calibration.scans.first() {
        page.figure(&format!("The first crossing: {}.", first.name), velocities(first));
    }
    if let Some(left_out) = &calibration.left_out {
        let caption = format!("The check: {}, as a fit without it predicts it.", left_out.comparison.name);
        page.figure(&caption, velocities(&left_out.comparison));
    }
    page.figure("What the fit of all the scans leaves.", residuals(&calibration.scans));
    let misses =
        |scan: &ScanComparison| [scan.name.clone(), number(scan.nominal_miss_m_s), number(scan.calibrated_miss_m_s)];
    page.table(["crossing", "nominal lab's miss (m/s RMS)", "calibrated lab's"], calibration.scans.iter().map(misses));
    page.heading("A new design");
    page.text("The RMS error of the velocity in the beam that the same transport is expected to start with, if it is designed from the calibrated scenario.");
    let predicted = calibration.predicted.iter().map(|each| [number(each.speed_m_s), number(each.velocity_rms_m_s)]);
    page.table(["speed (m/s)", "expected error (m/s)"], predicted);
    keys(&mut page, calibration);
    page
}
