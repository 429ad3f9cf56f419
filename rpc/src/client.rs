//! A lab's controller as a backend.

use super::{Controller, ControllerLab, GREETING, Link, MAX_MESSAGE_BYTES, pyon};
use iontwin_lab::BackendError;
use serde_json::{Value, json};
use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

/// The longest line that sipyco's server reads. It hangs up on a longer one.
const SIPYCO_LINE_BYTES: usize = 4 << 20;

/// A backend for a controller that speaks sipyco's `pc_rpc`.
pub type RpcClient = ControllerLab<Connection>;

/// The link to a controller. It is made when first used.
#[derive(Debug)]
pub struct Connection {
    address: String,
    target: String,
    timeout: Duration,
    session: Option<Session>,
    /// After a broken exchange the lab may have restarted and lost its waveform, so the client stays down.
    broken: Option<BackendError>,
}

#[derive(Debug)]
struct Session {
    link: Link,
    methods: Vec<Value>,
}

impl RpcClient {
    /// A client for `target` at `address`, which is `HOST:PORT`.
    ///
    /// Each reply is awaited for `timeout`, plus twice the time that the lab says the shots take.
    pub fn to(address: &str, target: &str, timeout: Duration) -> Self {
        let timeout = timeout.max(Duration::from_millis(1));
        Self::new(Connection { address: address.into(), target: target.into(), timeout, session: None, broken: None })
    }
}

impl Connection {
    fn link_error(&self, step: &str, error: impl std::fmt::Display) -> BackendError {
        BackendError::Link(format!("{}, {step}: {error}", self.address))
    }

    fn exchange(&self, link: &mut Link, step: &str, line: &str, timeout: Duration) -> Result<Value, BackendError> {
        let reply = link.send(line).and_then(|()| link.receive(timeout, MAX_MESSAGE_BYTES));
        // Other servers read longer lines, so it is still sent.
        let too_long = (line.len() >= SIPYCO_LINE_BYTES).then(|| {
            format!(
                ". The call is {:.1} MB long, and sipyco reads lines of up to 4 MB. Shorten the waveform, or give the lab to `iontwin.Scenario.run` in Python, which has no such limit",
                line.len() as f64 / f64::from(1 << 20)
            )
        });
        let reply = reply.map_err(|error| self.link_error(step, format!("{error}{}", too_long.unwrap_or_default())))?;
        pyon::parse(&reply)
            .map_err(|cause| BackendError::BadReply(format!("{step}: {cause} of {}", iontwin_lab::quoted(&reply))))
    }

    fn connect(&self) -> Result<Session, BackendError> {
        let open = || {
            let mut stream = Err(io::Error::other("the host has no address"));
            for address in self.address.to_socket_addrs()? {
                stream = stream.or_else(|_| TcpStream::connect_timeout(&address, self.timeout));
            }
            Link::new(stream?, self.timeout)
        };
        let mut link = open().map_err(|error| self.link_error("connecting", error))?;
        let server = self.exchange(&mut link, "greeting", GREETING, self.timeout)?;
        let lists = |key: &str, name: &str| server[key].as_array().is_some_and(|names| names.contains(&json!(name)));
        if !lists("targets", &self.target) {
            let is_master = lists("targets", "schedule") || lists("targets", "master_schedule");
            let clash = ". That is artiq_master, whose own port is 3251: give your controller another, such as 3290";
            return Err(BackendError::Refused(format!(
                "it has no target `{}`, only {}{}",
                self.target,
                server["targets"],
                if is_master { clash } else { "" }
            )));
        }
        // Plain JSON is valid in both dialects, so this only chooses how the server replies.
        let choice = format!("{}{}", self.target, if lists("features", "pyon_v2") { " pyon_v2" } else { "" });
        let methods = self
            .exchange(&mut link, "choosing the target", &choice, self.timeout)?
            .as_array()
            .cloned()
            .unwrap_or_default();
        Ok(Session { link, methods })
    }

    fn session(&mut self) -> Result<Session, BackendError> {
        match &self.broken {
            Some(error) => Err(error.clone()),
            None => self.session.take().map_or_else(|| self.connect(), Ok),
        }
    }
}

impl Controller for Connection {
    fn offers(&mut self, method: &str) -> Result<bool, BackendError> {
        let session = self.session()?;
        Ok(self.session.insert(session).methods.contains(&json!(method)))
    }

    fn call(&mut self, name: &str, args: Value, extra_time: Duration) -> Result<Value, BackendError> {
        let mut session = self.session()?;
        let request = json!({ "action": "call", "name": name, "args": args, "kwargs": {} }).to_string();
        let reply = self.exchange(&mut session.link, name, &request, self.timeout.saturating_add(extra_time));
        let mut reply = reply.inspect_err(|error| self.broken = Some(error.clone()))?;
        self.session = Some(session);
        match reply["status"].as_str() {
            Some("ok") => Ok(reply["ret"].take()),
            Some("failed") => {
                let text = |key: &str| reply["exception"][key].as_str().unwrap_or("?").replace(char::is_control, " ");
                Err(BackendError::Failed(format!("{name} raised {}: {}", text("class"), text("message"))))
            }
            _ => Err(BackendError::BadReply(format!("{name}: the reply has no status"))),
        }
    }
}
