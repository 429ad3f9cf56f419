//! Any backend as a lab controller.

use super::controller::{METHODS, call_method};
use super::{GREETING, Link, MAX_MESSAGE_BYTES, pyon};
use iontwin_lab::Backend;
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

const TARGET: &str = "lab";
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const IDLE_TIME: Duration = Duration::from_secs(24 * 3600);
const MAX_CLIENTS: usize = 64;
/// One call holds the lab, so its size bounds how long other clients wait.
const MAX_SETTINGS: usize = 50_000;

/// Offers `lab` as the RPC target `lab` on `listener`, until a client calls `terminate`.
///
/// Each client has its own thread, and calls take turns. When there are too many clients, the oldest is dropped, so
/// silent ones cannot lock others out.
pub fn serve(listener: TcpListener, lab: Box<dyn Backend + Send>) {
    let (terminate, terminated) = channel();
    std::thread::spawn(move || accept(&listener, lab, &terminate));
    let _ = terminated.recv();
}

fn accept(listener: &TcpListener, lab: Box<dyn Backend + Send>, terminate: &Sender<()>) {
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
        let (stream, lab, terminate) = (Arc::new(stream), Arc::clone(&lab), terminate.clone());
        clients.push_back(Arc::downgrade(&stream));
        // However a conversation ends, it concerns that client alone.
        let _ = std::thread::Builder::new().spawn(move || converse(stream.try_clone()?, &lab, &terminate));
    }
}

fn converse(stream: TcpStream, lab: &Mutex<Box<dyn Backend + Send>>, terminate: &Sender<()>) -> io::Result<()> {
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
        let request = pyon::parse(&link.receive(IDLE_TIME, MAX_MESSAGE_BYTES)?);
        let terminates =
            request.as_ref().is_ok_and(|request| request["action"] == "call" && request["name"] == "terminate");
        link.send(match request.and_then(|request| act(request, lab)) {
            Ok(value) => json!({ "status": "ok", "ret": value }),
            Err(message) => json!({ "status": "failed", "exception": { "class": "ValueError", "message": message, "traceback": [] } }),
        })?;
        if terminates {
            let _ = terminate.send(());
        }
    }
}

fn act(request: Value, lab: &Mutex<Box<dyn Backend + Send>>) -> Result<Value, String> {
    let (arguments, named) = (&request["args"], &request["kwargs"]);
    match (request["action"].as_str(), request["name"].as_str()) {
        (Some("call"), Some("measure"))
            if [&arguments[0], &named["settings"]]
                .iter()
                .any(|list| list.as_array().is_some_and(|list| list.len() > MAX_SETTINGS)) =>
        {
            Err(format!("one call takes up to {MAX_SETTINGS} settings"))
        }
        // These do not wait their turn, or the controller manager would take a long batch for a hang.
        (Some("call"), Some("ping")) => Ok(true.into()),
        (Some("call"), Some("terminate")) => Ok(Value::Null),
        (Some("call"), Some(method)) => {
            call_method(&mut **lab.lock().unwrap_or_else(PoisonError::into_inner), method, arguments, named)
        }
        (Some("get_rpc_method_list"), _) => Ok(method_list()),
        _ => Err("expected the action `call` with a name, or `get_rpc_method_list`".into()),
    }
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
