//! The command, run as a user runs it.

mod chips;
mod compatibility;
mod dacs;
mod docs;
mod errors;
mod fits;
mod hardware;
mod layouts;
mod nothing_lost;
mod project;
mod responses;
mod runs;

use serde_json::Value;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// An empty folder to run commands in.
struct Desk(tempfile::TempDir);

struct Ran {
    code: i32,
    out: String,
    err: String,
}

/// A running `iontwin serve`, which is stopped when this goes.
struct Server {
    process: Child,
    url: String,
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// How many entries a `folder` has, but for the ledger of what was written there.
    fn files_in(&self, folder: &str) -> usize {
        self.path(folder)
            .read_dir()
            .unwrap()
            .filter(|entry| entry.as_ref().unwrap().file_name() != ".iontwin-files.json")
            .count()
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), text).unwrap();
    }

    /// `arguments` are split as a shell would.
    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_iontwin"));
        command.args(shlex::split(arguments).unwrap()).current_dir(self.path("")).env("NO_COLOR", "1");
        command
    }

    fn run(&self, arguments: &str) -> Ran {
        let done = self.command(arguments).output().unwrap();
        Ran {
            code: done.status.code().unwrap(),
            out: String::from_utf8(done.stdout).unwrap(),
            err: String::from_utf8(done.stderr).unwrap(),
        }
    }

    /// The JSON of a command that must end with `code`.
    #[track_caller]
    fn json(&self, arguments: &str, code: i32) -> Value {
        let ran = self.run(&format!("{arguments} --json"));
        assert_eq!(ran.code, code, "{arguments}\n{}", ran.err);
        serde_json::from_str(&ran.out).unwrap()
    }

    /// What a command says on standard error, if it must end with `code`. It is on one line.
    #[track_caller]
    fn error(&self, arguments: &str, code: i32) -> String {
        let ran = self.run(arguments);
        assert_eq!(ran.code, code, "{arguments}\n{}", ran.err);
        ran.err.split_whitespace().collect::<Vec<_>>().join(" ")
    }

    fn serve(&self, arguments: &str) -> Server {
        let mut process = self.command(&format!("serve {arguments} --port 0")).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next();
        Server { url: line.unwrap().unwrap().replace("serving ", ""), process }
    }
}
