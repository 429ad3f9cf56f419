//! `iontwin serve`.

use super::flags::ScenarioFlags;
use super::{Outcome, Output};
use crate::InputError;
use std::net::{IpAddr, TcpListener};

const MASTERS_PORT: u16 = 3251;

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  iontwin serve transport-ilc --port 3290
  iontwin run transport-ilc --backend rpc://127.0.0.1:3290/lab --out rehearsal

It speaks sipyco's pc_rpc, with the target \"lab\", until it is stopped or a client calls `terminate`.")]
pub struct Arguments {
    #[command(flatten)]
    scenario: ScenarioFlags,
    /// The port, or 0 for any free one. The default is also artiq_master's, so choose another beside that
    #[arg(long, value_name = "N", default_value = "3251")]
    port: u16,
    /// The address to listen on. The protocol has no authentication
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    bind: IpAddr,
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let twin = arguments.scenario.load()?.twin().map_err(|error| arguments.scenario.failure(error))?;
    if !arguments.bind.is_loopback() {
        output.warn(&[format!(
            "{} is not loopback, and the protocol has no authentication: anyone who can reach it can drive this lab",
            arguments.bind
        )]);
    }
    let unusable = |error: std::io::Error| {
        let is_the_masters = arguments.port == MASTERS_PORT && error.kind() == std::io::ErrorKind::AddrInUse;
        InputError::new(
            format!("{}, port {}", arguments.bind, arguments.port),
            format!("cannot listen there: {error}"),
            if is_the_masters {
                "That is also artiq_master's own port. Choose another, such as `--port 3290`"
            } else {
                "Choose another `--port` or `--bind`"
            },
        )
    };
    let listener = TcpListener::bind((arguments.bind, arguments.port)).map_err(unusable)?;
    let address = listener.local_addr().map_err(unusable)?;
    let url = format!("rpc://{address}/lab");
    output.result(
        &serde_json::json!({ "format_version": iontwin_lab::FORMAT_VERSION, "url": url, "port": address.port() }),
        || format!("serving {url}"),
    );
    iontwin_rpc::serve(listener, twin);
    Ok(true)
}
