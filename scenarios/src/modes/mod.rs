//! Ions at rest under given voltages: where they are, how they oscillate, and how well they are held.

mod at_rest;
mod result;
mod wells;

pub use result::{AtRest, Modes, ModesVerdict, WellFound};

use crate::Scenario;
use crate::build::trap::{Electrodes, MOST_VOLTS};
use crate::build::{by_channel, ions_called, part_off_bias};
use at_rest::{caveats, described, unbound};
use iontwin_hardware_models::space::Point;
use iontwin_hardware_models::{Crystal, Equilibrium, Ion, Trap, Unbound};
use iontwin_lab::{FORMAT_VERSION, InputError};
use iontwin_storage::NamedVoltages;
use rayon::prelude::*;

/// Each row's result has a vector for each mode and ion. This many of them take about 200 MB as JSON.
const MOST_VECTORS: usize = 3_000_000;

/// Which ions, and in which well.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModesOptions {
    /// In order along the axis: species such as `40Ca+`, masses in u, or several as in `5*40Ca+`. By default, one
    /// `nominal.ion`.
    pub ions: Vec<String>,
    /// A point near their well as x, y and z, or only its place along the axis. By default, the stiffest well.
    pub near_um: Vec<f64>,
    /// The one row of voltages to take, from 0. By default, all.
    pub row: Option<usize>,
}

/// A `place` in the `trap`, in the coordinates of its files.
fn in_words(trap: &Trap, place: &Point) -> String {
    let place = trap.turn() * place;
    format!("({:.1}, {:.1}, {:.1}) µm", place.x, place.y, place.z)
}

impl Scenario {
    /// The `trap` under one `row` of the volts on `others` of its `electrodes` than the channels'. They replace `bias_v`'s.
    fn biased(
        &self,
        trap: &Trap,
        electrodes: &Electrodes,
        others: &NamedVoltages,
        row: usize,
    ) -> Result<Trap, InputError> {
        let in_the_row = others.names.iter().zip(&others.rows[row]);
        let is_kept = |(name, _): &(&String, &f64)| !others.names.iter().any(|own| own.eq_ignore_ascii_case(name));
        let given = self.file.nominal.trap.bias_v.iter().filter(is_kept).chain(in_the_row);
        let bias = electrodes.bias(given.map(|(name, &volts)| (&name[..], volts)));
        let mut trap = trap.clone();
        trap.set_bias(bias.map_err(|(cause, mend)| InputError::new(&others.file, cause, mend))?);
        Ok(trap)
    }

    /// Ions at rest in the nominal trap under `voltages`.
    pub fn modes(&self, voltages: &NamedVoltages, options: &ModesOptions) -> Result<Modes, InputError> {
        // The point also chooses among several nulls.
        let mut scenario = self.clone();
        scenario.file.nominal.trap.near_um = self.file.nominal.trap.near_um.or(options.near_um[..].try_into().ok());
        let (apparatus, mut warnings) = scenario.nominal_apparatus()?;
        let mut ions =
            ions_called(&options.ions, self).map_err(|(cause, mend)| InputError::new("--ions", cause, mend))?;
        ions.extend(ions.is_empty().then_some(apparatus.ion));
        let lab_in_words = scenario.ions_and_trap_in_words(&ions, &apparatus);
        let mut trap = apparatus.trap;
        trap.ion = ions[0];

        let electrodes = scenario.electrodes(&scenario.file.nominal.trap, "nominal")?;
        let [driven, others] = part_off_bias(voltages, &apparatus.channel_names, &electrodes);
        let rows = by_channel(&driven, &apparatus.channel_names, &mut warnings)?;
        let (count, refuse) = (rows.len(), |cause: String, mend: &str| InputError::new(&voltages.file, cause, mend));
        let chosen = match options.row {
            Some(row) if row < count => row..row + 1,
            Some(row) => {
                return Err(refuse(format!("it has {count} rows, and so no row {row}"), "Count `--row` from 0"));
            }
            None if (1..=MOST_VECTORS).contains(&(count * 3 * ions.len().pow(2))) => 0..count,
            None => {
                let cause = format!("it has {count} rows, which are none or too many for {} ions", ions.len());
                return Err(refuse(cause, "Choose one by `--row`"));
            }
        };
        let all_volts = rows[chosen.clone()].iter().chain(&others.rows[chosen.clone()]);
        if let Some(volts) = all_volts.flatten().find(|volts| !(-MOST_VOLTS..=MOST_VOLTS).contains(*volts)) {
            return Err(refuse(format!("{volts} V is no electrode's voltage"), "Give volts"));
        }
        let traps = chosen.clone().map(|row| self.biased(&trap, &electrodes, &others, row));
        let (traps, rows) = (traps.collect::<Result<Vec<Trap>, _>>()?, &rows[chosen]);
        let is_held = |column: &usize| others.rows.iter().any(|row| row[*column] != 0.0);
        let held: Vec<&str> = (0..others.names.len()).filter(is_held).map(|column| &others.names[column][..]).collect();
        if !held.is_empty() {
            warnings.push(format!(
                "{}: the volts on {} are applied as a static bias, in place of ground.",
                voltages.file,
                held.join(", ")
            ));
        }

        let wells = wells::all(&traps[0], &rows[0]);
        warnings.extend(wells::named(&trap, &wells).filter(|_| options.near_um.is_empty()));
        let mut near = wells::start(&traps[0], &rows[0], &options.near_um)?;
        let crystal = |row: usize| Crystal { trap: &traps[row], ions: &ions, volts: &rows[row] };
        let follow = |row: usize| {
            crystal(row)
                .equilibrium(near)
                .inspect(|rest| near = rest.positions.iter().sum::<Point>() / ions.len() as f64)
        };
        let rests: Vec<Result<Equilibrium, Unbound>> = (0..rows.len()).map(follow).collect();
        let describe = |(row, rest): (usize, &Result<_, _>)| {
            rest.as_ref().map_or_else(|&why| unbound(&crystal(row), why), |rest| described(&crystal(row), rest))
        };
        let all: Vec<AtRest> = rests.par_iter().enumerate().map(describe).collect();

        let mut first = all[0].clone();
        warnings.extend(caveats(&first));
        if let Some((row, worst)) = all
            .iter()
            .enumerate()
            .rev()
            .max_by_key(|(_, own)| own.verdict)
            .filter(|(_, own)| own.verdict > first.verdict)
        {
            (first.verdict, first.reason) = (worst.verdict, format!("In row {row}: {}", worst.reason));
        }
        if trap.in_space().is_some_and(|trap| !trap.space.volume.knows_rf_direction()) {
            warnings.push("A pseudopotential does not give the direction of the RF's field. So the micromotion has none, and the Mathieu frequencies take that field along the radial modes.".into());
        }
        Ok(Modes {
            format_version: FORMAT_VERSION,
            scenario: self.name().into(),
            lab_in_words,
            ions: ions.iter().map(Ion::name).collect(),
            first,
            wells,
            warnings,
            channel_names: apparatus.channel_names,
            trap: scenario.trap_summary(&[])?,
            rows: if all.len() > 1 { all } else { Vec::new() },
        })
    }
}
