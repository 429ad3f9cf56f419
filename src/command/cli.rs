//! The subcommands, and the way to each.

use super::{
    Failure, Output, calibrate, check, completions, design, export, fit, ioncontrol, merge, modes, run, scenarios,
    serve, simulate, validate,
};
use clap::{Parser, Subcommand};
use std::ffi::OsString;

/// A digital twin and testbench for trapped-ion labs.
#[derive(Parser)]
#[command(
    name = "iontwin",
    bin_name = "iontwin",
    version,
    max_term_width = 110,
    after_help = "\
Examples:
  iontwin run transport-ilc --out out      design, measure and learn a transport
  iontwin scenarios                        list the built-in scenarios
  iontwin fit rabi flop.csv                get the Rabi frequency of your own flop
  iontwin fit hamiltonian scan.csv         estimate Ω(t) and the resonance from your own data

Exit codes: 0 good; 1 it ran, but a verdict or gate is bad; 2 bad input; 3 the backend or estimator failed."
)]
pub(super) struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the result as one JSON document. Progress and warnings always go to standard error.
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a scenario on the twin, a recording or a lab
    Run(run::Arguments),
    /// Design a scenario's waveform, and predict what it does
    Design(design::Arguments),
    /// Write a checked waveform as its DAC's codes, with the way home
    Export(export::Arguments),
    /// Find where ions rest under given voltages, with their modes, depth and micromotion
    Modes(modes::Arguments),
    /// Write or read IonControl's voltage files
    #[command(subcommand)]
    Ioncontrol(ioncontrol::Direction),
    /// Write a scenario's measurements, and fit nothing
    Simulate(simulate::Arguments),
    /// Fit a measurement file
    #[command(subcommand)]
    Fit(fit::Kind),
    /// Fit a lab to its recorded runs, and write its scenario
    Calibrate(calibrate::Arguments),
    /// Score a scenario against the truth over many seeds
    Validate(validate::Arguments),
    /// Join the shards of a campaign
    Merge(merge::Arguments),
    /// Test scenarios against their gates
    Check(check::Arguments),
    /// Offer a scenario's twin as a lab controller
    Serve(serve::Arguments),
    /// List the built-in scenarios, or print one to edit
    Scenarios(scenarios::Arguments),
    /// Print a shell's completion script
    Completions(completions::Arguments),
}

/// Runs the command with these `arguments`, of which the first is its own name, and gives its exit code.
pub fn command(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let cli = Cli::parse_from(arguments);
    let output = Output::new(cli.json);
    // The others say how far they are, or wait on purpose.
    let is_silent = matches!(
        cli.command,
        Command::Design(_)
            | Command::Export(_)
            | Command::Modes(_)
            | Command::Fit(_)
            | Command::Calibrate(_)
            | Command::Simulate(_)
            | Command::Run(_)
    );
    let _heartbeat = is_silent.then(|| output.heartbeat());
    let outcome = match cli.command {
        Command::Run(arguments) => run::run(arguments, &output),
        Command::Design(arguments) => design::run(arguments, &output),
        Command::Export(arguments) => export::run(arguments, &output),
        Command::Modes(arguments) => modes::run(arguments, &output),
        Command::Ioncontrol(direction) => ioncontrol::run(direction, &output),
        Command::Simulate(arguments) => simulate::run(arguments, &output),
        Command::Fit(kind) => fit::run(kind, &output),
        Command::Calibrate(arguments) => calibrate::run(arguments, &output),
        Command::Validate(arguments) => validate::run(arguments, &output),
        Command::Merge(arguments) => merge::run(arguments, &output),
        Command::Check(arguments) => check::run(arguments, &output),
        Command::Serve(arguments) => serve::run(arguments, &output),
        Command::Scenarios(arguments) => scenarios::run(arguments, &output),
        Command::Completions(arguments) => completions::run(arguments, &output),
    };
    outcome.map_or_else(Failure::report, |is_good| u8::from(!is_good))
}
