//! Adds shims to a finished waveform, with no new design.
//!
//! A shim's voltages change as the well moves, so the filters would distort them. Filters are linear, though. So a shim
//! is pre-compensated on its own, and can then be added in any amount to any waveform, pre-compensated or learned.

use super::electrode_spline::{ElectrodeSpline, Form};
use super::shims::shims_at;
use super::{Design, DesignError, inversion};
use iontwin_hardware_models::BandMatrix;
use iontwin_lab::quoted;
use rayon::prelude::*;

/// The weight on the command's distance from the shim, where the electrode's has 1. No wiggle is amplified over 500 times.
const ON_THE_COMMAND: f64 = 1e-6;
/// The weight that keeps both ends at the static shim.
const ON_THE_ENDS: f64 = 1e8;

/// The commands whose `electrodes` follow the `wanted` voltages most nearly, by least squares. The last of those is the static one.
fn commands_for(wanted: &[f64], spline: &ElectrodeSpline, electrodes: &[Form], commands: &[Form]) -> Option<Vec<f64>> {
    let (mut matrix, mut solution) = (BandMatrix::zeros(spline.unknowns(), spline.order), vec![0.0; spline.unknowns()]);
    let mut add = |form: &Form, target: f64, weight: f64| {
        matrix.add_square(form.first, &form.weights, weight);
        form.terms().for_each(|(unknown, share)| solution[unknown] += weight * share * target);
    };
    for ((electrode, command), &volts) in electrodes.iter().zip(commands).zip(wanted) {
        add(electrode, volts, 1.0);
        add(command, volts, ON_THE_COMMAND);
    }
    add(commands.first()?, *wanted.first()?, ON_THE_ENDS);
    add(commands.last()?, *wanted.last()?, ON_THE_ENDS);
    matrix.cholesky()?.solve(&mut solution);
    Some(commands.iter().map(|form| form.terms().map(|(unknown, share)| share * solution[unknown]).sum()).collect())
}

impl Design {
    /// For each channel, what its electrodes should gain at each sample, from these amounts of the first well's `shims`.
    fn shim_voltages(&self, shims: &[(String, f64)]) -> Result<Vec<Vec<f64>>, DesignError> {
        let trap = &self.apparatus.trap;
        let at = |position: f64| {
            let (known, mut row) = (shims_at(trap, 0.0, position), vec![0.0; trap.channels()]);
            for (name, amount) in shims {
                let shim = known.iter().find(|shim| shim.name == *name).ok_or_else(|| {
                    let names: Vec<String> = known.iter().map(|shim| quoted(&shim.name)).collect();
                    DesignError::Invalid(format!(
                        "the electrodes make no shim {} at {position:.1} µm. In `design.shims`, choose from {}",
                        quoted(name),
                        names.join(", ")
                    ))
                })?;
                row.iter_mut().zip(&shim.volts).for_each(|(sum, volts)| *sum += amount * volts);
            }
            Ok(row)
        };
        let rows: Vec<Result<Vec<f64>, DesignError>> =
            self.checked.wells().par_iter().map(|well| at(well.position)).collect();
        let rows = rows.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok((0..trap.channels()).map(|channel| rows.iter().map(|row| row[channel]).collect()).collect())
    }

    /// The same waveform with these amounts of the first well's `shims` added, if that passes the check.
    ///
    /// Each is named as in [`Shim`](crate::Shim), and follows the well. The first and the last row change too.
    pub fn with_shims(&self, shims: &[(String, f64)]) -> Result<Self, DesignError> {
        let (apparatus, samples) = (&self.apparatus, self.waveform().samples());
        let too_short =
            || DesignError::Invalid("the waveform is too short to take `design.shims`. Give it more samples".into());
        let mut spline = inversion::spline_for(apparatus, &self.request.weights, samples);
        let room = samples.saturating_sub(spline.lead + 1);
        spline.samples_per_interval = spline.samples_per_interval.min(room / (2 * spline.order)).max(1);
        spline.intervals =
            Some(room / spline.samples_per_interval).filter(|&count| count >= spline.order).ok_or_else(too_short)?;
        let (electrodes, commands) =
            (inversion::electrodes(apparatus, &spline), inversion::commands(apparatus, &spline));
        let mut voltages = self.checked.ideal().to_vec();
        for (channel, wanted) in self.shim_voltages(shims)?.iter().enumerate() {
            let added =
                commands_for(wanted, &spline, &electrodes[channel], &commands[channel]).ok_or_else(too_short)?;
            (0..samples).for_each(|sample| voltages[channel][sample] += added[sample.min(added.len() - 1)]);
        }
        // Its ends have moved, so the way from any standing voltages is made anew.
        let mut shimmed = Self { frame: None, ..self.clone() };
        shimmed.checked = shimmed.check_corrected(voltages)?;
        shimmed.with_its_frame()
    }
}
