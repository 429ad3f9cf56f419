//! A reconstructed Lindbladian.

use super::TIME;
use crate::draw::{Movie, Plot, Sphere, colour};
use crate::html::{Report, number, with_error};
use iontwin_estimators::series::{largest, linspace};
use iontwin_estimators::{JumpEstimate, LindbladFit, error_bar, residual};
use iontwin_lab::{Measurements, Row, Setting};
use std::f64::consts::TAU;

const MOST_PREPARATIONS: usize = 6;
const MOST_BASES: usize = 6;

/// A generator's matrix and offset.
type Generator = ([[f64; 3]; 3], [f64; 3]);

pub(super) fn direction(vector: [f64; 3]) -> String {
    Setting::axis_name(vector)
        .map_or_else(|| format!("({:.1}, {:.1}, {:.1})", vector[0], vector[1], vector[2]), str::to_owned)
}

fn duration(row: &Row) -> f64 {
    row.setting.time - row.setting.start
}

/// The first `most` different values, in the order met.
fn first_few<T: PartialEq>(values: impl Iterator<Item = T>, most: usize) -> Vec<T> {
    values.fold(Vec::new(), |mut found, value| {
        found.extend((found.len() < most && !found.contains(&value)).then_some(value));
        found
    })
}

pub(super) fn describe(page: &mut Report, measurements: &Measurements, fit: &LindbladFit, truth: Option<Generator>) {
    tables(page, &fit.as_reported(), truth);
    super::curves::faults(page, &Default::default(), &fit.set_aside);
    let longest = largest(measurements.rows().iter().map(duration));
    if fit.derived.signal_levels == [0.0; 2] || longest == 0.0 {
        return;
    }
    series(page, measurements, fit, longest);
    if fit.derived.jumps.is_empty() {
        // The data do not fix where most states would go.
        return;
    }
    page.heading("The Bloch sphere");
    let sphere = |time: f64| Sphere { map: fit.map_at(time, 0.0), label: format!("t = {} µs", number(time)) };
    page.figure(
        "The whole evolution, in a loop. The dots began at x+, y+ and z+.",
        Movie(linspace(0.0, longest, 51).into_iter().map(sphere).collect()),
    );
    for share in [0.02, 0.1, 0.25, 0.5, 1.0] {
        page.figure("Where the pure states have gone.", sphere(share * longest));
    }
}

fn tables(page: &mut Report, fit: &LindbladFit, truth: Option<Generator>) {
    let (derived, axes) = (&fit.derived, ["x", "y", "z"]);
    page.heading("The generator");
    page.text("dr/dt = matrix·r + offset, per µs.");
    let row = |i: usize| {
        let [x, y, z] = [0, 1, 2]
            .map(|j| with_error(fit.bloch_matrix_per_us[i][j], fit.bloch_matrix_err_per_us.map(|errors| errors[i][j])));
        [
            format!("d{}/dt", axes[i]),
            x,
            y,
            z,
            with_error(fit.bloch_offset_per_us[i], fit.bloch_offset_err_per_us.map(|errors| errors[i])),
        ]
    };
    let true_rows = truth.into_iter().flat_map(|(matrix, offset)| {
        (0..3).map(move |i| {
            let [x, y, z, offset] = [matrix[i][0], matrix[i][1], matrix[i][2], offset[i]]
                .map(|value| number((value * 1e12).round() / 1e12));
            [format!("true d{}/dt", axes[i]), x, y, z, offset]
        })
    });
    page.table(["", "x", "y", "z", "offset"], (0..3).map(row).chain(true_rows));
    if derived.signal_levels == [0.0; 2] {
        return;
    }
    let triple = |values: Option<[f64; 3]>, errors: Option<[f64; 3]>| {
        [0, 1, 2].map(|i| with_error(values.map(|v| v[i]), errors.map(|e| e[i]))).join(",  ")
    };
    let readout = [0, 1]
        .map(|i| with_error(derived.readout_error.map(|e| e[i]), derived.readout_error_err.map(|e| e[i])))
        .join(",  ");
    let facts = [
        ("Hamiltonian h/2π (MHz)", triple(Some(derived.hamiltonian_mhz), Some(derived.hamiltonian_err_mhz))),
        ("T₁ (µs)", with_error(derived.t1_us, derived.t1_err_us)),
        ("T₂ (µs)", with_error(derived.t2_us, derived.t2_err_us)),
        ("T₁/T₂", with_error(derived.decay_ratio, derived.decay_ratio_err)),
        ("eigenmodes' decay (1/µs)", triple(Some(derived.mode_decay_per_us), None)),
        (
            "1→0, 0→1, dephasing (1/µs)",
            triple(Some(derived.down_up_dephasing_per_us), Some(derived.down_up_dephasing_err_per_us)),
        ),
        ("steady state", triple(derived.steady_state, derived.steady_state_err)),
        ("readout errors", readout),
        (
            "RMS misfit of the probabilities; that of projection noise alone",
            format!("{}; {}", number(derived.infidelity), number(derived.infidelity_limit)),
        ),
    ];
    page.table(["quantity", "value"], facts.map(|(name, value)| [name.into(), value]));
    /// An operator has the norm 1, so an error of this much in norm leaves its direction open.
    const UNFIXED: f64 = 0.5;
    let jump = |jump: &JumpEstimate| {
        let entry = |i: usize, j: usize| format!("{:.2}{:+.2}i", jump.operator_re[i][j], jump.operator_im[i][j]);
        [
            with_error(jump.rate_per_us, jump.rate_err_per_us),
            entry(0, 0),
            entry(0, 1),
            entry(1, 0),
            entry(1, 1),
            if jump.operator_err < UNFIXED {
                format!("to ±{:.2}", jump.operator_err)
            } else {
                "no: any mixture with the other jumps fits as well".into()
            },
        ]
    };
    page.table(
        ["jump rate (1/µs)", "⟨0|L|0⟩", "⟨0|L|1⟩", "⟨1|L|0⟩", "⟨1|L|1⟩", "is L fixed by the data?"],
        derived.jumps.iter().map(jump),
    );
    derived.notes.iter().for_each(|note| page.text(note));
}

/// For each preparation, the series of each basis with its fit, and their residuals.
fn series(page: &mut Report, measurements: &Measurements, fit: &LindbladFit, longest: f64) {
    page.heading("The time series");
    let (rows, times) = (measurements.rows(), linspace(0.0, longest, 400));
    let start = |row: &Row| (row.setting.prep, row.setting.detuning);
    for (prep, detuning) in first_few(rows.iter().map(start), MOST_PREPARATIONS) {
        let own = || rows.iter().filter(|row| start(row) == (prep, detuning));
        let (mut values, mut residuals) = (
            Plot::new(TIME, if measurements.is_analogue() { "signal" } else { "P(+1)" }),
            Plot::new(TIME, "residual (σ)"),
        );
        for (index, basis) in first_few(own().map(|row| row.setting.basis), MOST_BASES).into_iter().enumerate() {
            let series: Vec<(&Row, f64)> =
                own().filter(|row| row.setting.basis == basis).map(|row| (row, fit.expected(&row.setting))).collect();
            let of = |value: fn(&Row, f64) -> f64| {
                series.iter().map(|&(row, expected)| value(row, expected)).collect::<Vec<_>>()
            };
            let (at, label) = (of(|row, _| duration(row)), direction(basis));
            let model: Vec<f64> =
                times.iter().map(|&time| fit.expected(&Setting::new(time, detuning, 1).between(prep, basis))).collect();
            values = values.line("", colour(index), &times, &model).points(
                &label,
                colour(index),
                &at,
                &of(|row, _| row.value()),
                &of(error_bar),
            );
            residuals = residuals.points(&label, colour(index), &at, &of(residual), &[]);
        }
        let name = direction(prep)
            + &if detuning == 0.0 { String::new() } else { format!(" at {} MHz", number(detuning / TAU)) };
        page.main_figure(&format!("Prepared in {name}: the data in each basis, and the fit."), values);
        page.figure(&format!("Prepared in {name}: the residuals."), residuals);
    }
    if first_few(rows.iter().map(start), MOST_PREPARATIONS + 1).len() > MOST_PREPARATIONS {
        page.text("Only the first six preparations and bases are drawn. All were fitted.");
    }
}
