//! Which fit a table's settings are meant for.

use super::{is_transverse, rows};
use crate::Assessment;
use crate::series::distinct;
use iontwin_lab::{Measurements, Setting};

/// Tomography has at least this many preparations.
const PREPARATIONS: usize = 4;
/// A scan has at least this many values along an axis, as the Hamiltonian fit needs.
const SCANNED: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Command {
    Hamiltonian,
    Pulse,
    Lindblad,
    Rabi,
    Decay,
}

/// The commands that suit the settings, and a sentence that says so.
fn suited(tables: &[Measurements]) -> Option<(&'static [Command], &'static str)> {
    let count = |of: &dyn Fn(&Setting) -> f64| distinct(rows(tables).map(|row| of(&row.setting))).len();
    // Any weights that keep the six axes apart would do.
    let as_number = |[x, y, z]: [f64; 3]| (10.0 * (x + 3.0 * y + 9.0 * z)).round();
    let (preps, bases) = (count(&|setting| as_number(setting.prep)), count(&|setting| as_number(setting.basis).abs()));
    let (detunings, starts) = (count(&|setting| setting.detuning), count(&|setting| setting.start));
    let lengths = count(&|setting| (1e9 * (setting.time - setting.start)).round());
    let sees_phase = rows(tables).any(|row| is_transverse(row.setting.prep) || is_transverse(row.setting.basis));
    let is_excited = rows(tables).all(|row| row.setting.prep[2] < 0.0);
    let is_ramsey = rows(tables).all(|row| is_transverse(row.setting.prep) == is_transverse(row.setting.basis));
    use Command::*;
    Some(match (sees_phase, detunings >= SCANNED, lengths >= SCANNED) {
        (true, false, _) if preps >= PREPARATIONS && bases >= 3 => {
            (&[Lindblad], "These rows are tomography: use `iontwin fit lindblad`.")
        }
        (true, ..) if is_ramsey => (&[Decay], "These rows are Ramsey traces: use `iontwin fit decay`."),
        (true, true, true) => {
            (&[Hamiltonian], "These rows are a scan in several bases: use `iontwin fit hamiltonian`.")
        }
        (false, false, true) if is_excited => (
            &[Decay],
            "These rows look like a T1 trace: use `iontwin fit decay`, or `iontwin fit rabi` if they were driven.",
        ),
        (false, false, true) => (
            &[Rabi, Decay],
            "These rows are one trace in time: use `iontwin fit rabi` for a flop, or `iontwin fit decay` for a decay.",
        ),
        (false, true, false) if starts > 1 => {
            (&[Pulse], "These rows are probe pulses at several times: use `iontwin fit pulse`.")
        }
        (false, true, false) => (&[Rabi, Pulse], "These rows are a line: use `iontwin fit rabi`."),
        (false, true, true) => (
            &[Hamiltonian],
            "These rows scan both time and detuning: `iontwin fit hamiltonian` lets the drive change in time, and `iontwin fit rabi` takes it to be constant.",
        ),
        _ => return None,
    })
}

/// Adds the right command to the reason of a fit that is not `ok`, if the `used` one does not suit the settings.
pub(crate) fn name_the_command(assessment: &mut Assessment, tables: &[Measurements], used: Command) {
    if !assessment.is_ok()
        && !assessment.reason.contains("`--")
        && let Some((_, sentence)) = suited(tables).filter(|(commands, _)| !commands.contains(&used))
    {
        assessment.reason += &format!(" {sentence}");
    }
}

/// Whether the settings are a scan of both time and detuning.
pub(crate) fn is_a_scan(tables: &[Measurements]) -> bool {
    suited(tables).is_some_and(|(commands, _)| commands == [Command::Hamiltonian])
}
