//! Any backend as a lab controller.

use super::messages::{limits_to_json, outcomes_to_json, parse_settings};
use super::{GREETING, Link, MAX_MESSAGE_BYTES, pyon};
use crate::{Backend, Progress, Waveform};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

const TARGET: &str = "lab";
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const IDLE_TIME: Duration = Duration::from_secs(24 * 3600);
const MAX_CLIENTS: usize = 64;
/// Each method's name, arguments and description.
const METHODS: [(&str, &[&str], &str); 5] = [
    ("describe", &[], "The lab's channels and limits."),
    ("load_waveform", &["sample_period_us", "volts"], "Load a waveform: one list of volts for each channel."),
    ("measure", &["settings"], "Measure a list of settings, and return {'count0': [...]}."),
    ("seek", &["loads", "settings"], "Say how many waveforms and settings of a run are already done."),
    ("ping", &[], "True, for ARTIQ's controller manager."),
];

/// Offers `lab` as the RPC target `lab` on `listener`, for ever.
///
/// Each client has its own thread, and calls take turns. When there are too many clients, the oldest is dropped, so
/// silent ones cannot lock others out.
pub fn serve(listener: TcpListener, lab: Box<dyn Backend + Send>) -> ! {
    let lab = Arc::new(Mutex::new(lab));
    let mut clients: VecDeque<Weak<TcpStream>> = VecDeque::new();
    loop {
        let Ok((stream, _)) = listener.accept() else {
            // Out of file descriptors, most likely. They come back as clients leave.
            std::thread::sleep(Duration::from_millis(50));
            continue;
        };
        clients.retain(|client| client.strong_count() > 0);
        if clients.len() >= MAX_CLIENTS
            && let Some(oldest) = clients.pop_front().and_then(|client| client.upgrade())
        {
            let _ = oldest.shutdown(Shutdown::Both);
        }
        let (stream, lab) = (Arc::new(stream), Arc::clone(&lab));
        clients.push_back(Arc::downgrade(&stream));
        // However a conversation ends, it concerns that client alone.
        let _ = std::thread::Builder::new().spawn(move || converse(stream.try_clone()?, &lab));
    }
}

fn converse(stream: TcpStream, lab: &Mutex<Box<dyn Backend + Send>>) -> io::Result<()> {
    let mut link = Link::new(stream, HANDSHAKE_TIME)?;
    if link.receive(HANDSHAKE_TIME, 256)? != GREETING {
        return Ok(());
    }
    link.send(json!({ "targets": [TARGET], "description": "iontwin", "features": ["pyon_v2"] }))?;
    let names = METHODS.map(|method| method.0);
    match link.receive(IDLE_TIME, 256)?.strip_prefix(TARGET) {
        Some(" pyon_v2") => link.send(json!({ "__jsonclass__": ["set", [names]] }))?,
        Some("") => link.send(format!("{{{}}}", names.map(|name| format!("{name:?}")).join(", ")))?,
        _ => return Ok(()),
    }
    loop {
        let request = link.receive(IDLE_TIME, MAX_MESSAGE_BYTES)?;
        let outcome = pyon::parse(&request)
            .and_then(|request| act(request, &mut **lab.lock().unwrap_or_else(PoisonError::into_inner)));
        link.send(match outcome {
            Ok(value) => json!({ "status": "ok", "ret": value }),
            Err(message) => json!({ "status": "failed", "exception": { "class": "ValueError", "message": message, "traceback": [] } }),
        })?;
    }
}

fn act(request: Value, lab: &mut dyn Backend) -> Result<Value, String> {
    match request["action"].as_str() {
        Some("call") => {}
        Some("get_rpc_method_list") => return Ok(method_list()),
        _ => return Err("expected the action `call` or `get_rpc_method_list`".into()),
    }
    let known = METHODS.iter().find(|method| request["name"] == method.0);
    let (name, parameters, _) =
        known.ok_or_else(|| format!("no such method; there are {}", METHODS.map(|method| method.0).join(", ")))?;
    let argument = |index: usize| {
        let value = request["args"].get(index).or(request["kwargs"].get(parameters[index]));
        value.cloned().ok_or_else(|| format!("{name} needs the argument `{}`", parameters[index]))
    };
    fn typed<T: DeserializeOwned>(value: Value) -> Result<T, String> {
        serde_json::from_value(value).map_err(|error| error.to_string())
    }
    let limits = lab.limits().map_err(|error| error.to_string())?;
    let result = match *name {
        "describe" => Ok(limits_to_json(&limits)),
        "load_waveform" => lab.load(&Waveform::new(typed(argument(0)?)?, typed(argument(1)?)?)?).map(|()| Value::Null),
        "seek" => lab
            .seek(Progress {
                loads: typed::<u32>(argument(0)?)?.into(),
                settings: typed::<i64>(argument(1)?)?.unsigned_abs(),
            })
            .map(|()| Value::Null),
        "measure" => {
            let settings = parse_settings(argument(0)?)?;
            if settings.len() > limits.max_batch {
                return Err(format!("{} settings is above the batch limit of {}", settings.len(), limits.max_batch));
            }
            lab.measure(&settings).map(|measurements| outcomes_to_json(&measurements))
        }
        _ => Ok(true.into()),
    };
    result.map_err(|error| error.to_string())
}

/// What `sipyco_rpctool list-methods` shows.
fn method_list() -> Value {
    let methods = METHODS.map(|(name, parameters, description)| {
        let args = [&["self"], parameters].concat();
        let signature = json!({ "args": args, "defaults": null, "varargs": null, "varkw": null, "kwonlyargs": [], "kwonlydefaults": null });
        (name.to_owned(), json!([signature, description]))
    });
    json!({ "docstring": "A virtual trapped-ion lab.", "methods": serde_json::Map::from_iter(methods) })
}
