//! sipyco's `pc_rpc` protocol, which ARTIQ labs use for their controllers. docs/hardware.md lists our methods.

mod client;
mod controller;
mod description;
mod messages;
mod pyon;
mod server;

pub use client::RpcClient;
pub use controller::{Controller, ControllerLab, call_method};
pub use description::limits_to_json;
pub use server::serve;

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

const GREETING: &str = "ARTIQ pc_rpc";
const MAX_MESSAGE_BYTES: usize = 32 << 20;

/// A connection that carries one message per line.
#[derive(Debug)]
struct Link(BufReader<TcpStream>);

impl Link {
    fn new(stream: TcpStream, write_timeout: Duration) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(write_timeout))?;
        Ok(Self(BufReader::new(stream)))
    }

    fn send(&mut self, line: impl std::fmt::Display) -> io::Result<()> {
        self.0.get_mut().write_all(format!("{line}\n").as_bytes())
    }

    /// The next line. The time-out is for all of it, so a trickle of bytes cannot hold us.
    fn receive(&mut self, timeout: Duration, max_bytes: usize) -> io::Result<String> {
        let timed_out =
            || io::Error::new(ErrorKind::TimedOut, format!("timed out after {:.0} s", timeout.as_secs_f64()));
        let (start, mut line) = (Instant::now(), Vec::new());
        loop {
            let left = timeout.checked_sub(start.elapsed()).filter(|left| !left.is_zero()).ok_or_else(timed_out)?;
            self.0.get_ref().set_read_timeout(Some(left))?;
            let bytes = match self.0.fill_buf() {
                Ok([]) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")),
                Ok(bytes) => bytes,
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                Err(error) => return Err(error),
            };
            let end = bytes.iter().position(|&byte| byte == b'\n');
            let taken = end.map_or(bytes.len(), |end| end + 1);
            line.extend_from_slice(&bytes[..taken]);
            self.0.consume(taken);
            if line.len() > max_bytes {
                return Err(io::Error::new(
                    ErrorKind::InvalidData,
                    format!("a message is longer than {max_bytes} bytes"),
                ));
            }
            if end.is_some() {
                return Ok(String::from_utf8_lossy(&line).trim_end().to_owned());
            }
        }
    }
}
