//! `iontwin scenarios`.

use super::output::table;
use super::{Outcome, Output};
use crate::{InputError, Scenario};
use iontwin_lab::FORMAT_VERSION;
use iontwin_scenarios::{BUILT_IN, scenario_reference, scenario_schema};
use serde_json::json;

#[derive(clap::Args)]
#[group(multiple = false)]
#[command(after_help = "Example:\n  iontwin scenarios long-transport > my.toml")]
pub struct Arguments {
    /// The scenario to print
    name: Option<String>,
    /// Print the JSON Schema of a scenario file
    #[arg(long)]
    schema: bool,
    /// Print the reference of every key and metric, as Markdown
    #[arg(long)]
    reference: bool,
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    if arguments.schema {
        output.print(&format!("{:#}", scenario_schema()));
    } else if arguments.reference {
        output.print(&scenario_reference());
    } else if let Some(name) = arguments.name {
        let unknown = || {
            InputError::new(
                &name,
                "there is no such built-in scenario",
                format!("Choose from {}", BUILT_IN.map(|(name, _)| name).join(", ")),
            )
        };
        let (_, text) = BUILT_IN.iter().find(|built_in| built_in.0 == name).ok_or_else(unknown)?;
        output.result(&json!({ "format_version": FORMAT_VERSION, "name": name, "toml": text }), || text.to_string());
    } else {
        let described =
            |(name, _): &(&str, &str)| Ok([name.to_string(), Scenario::load(name)?.description().to_owned()]);
        let rows = BUILT_IN.iter().map(described).collect::<Result<Vec<_>, InputError>>()?;
        let listed: Vec<_> =
            rows.iter().map(|[name, description]| json!({ "name": name, "description": description })).collect();
        output.result(&json!({ "format_version": FORMAT_VERSION, "scenarios": listed }), || {
            table(["name", "description"], rows)
        });
    }
    Ok(true)
}
