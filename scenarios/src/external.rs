//! Another program as the estimator.

use iontwin_estimators::{Curves, DecayFit, Estimator, EstimatorError, HamiltonianFit, LindbladFit, PulseFit, RabiFit};
use iontwin_lab::{InputError, Measurements};
use iontwin_storage::write_measurements;
use serde::de::DeserializeOwned;
use std::fs::File;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const MOST_OUTPUT_BYTES: u64 = 64 << 20;

/// A command that is given a measurement CSV and prints our result JSON.
///
/// The file's path replaces `{}` in the command, or else is added at its end. `{kind}` becomes `hamiltonian`,
/// `pulse`, `lindblad`, `rabi`, `decay` or `motion`. No shell is involved, and a scenario file can never name one.
#[derive(Clone, Debug)]
pub struct CommandEstimator {
    words: Vec<String>,
    timeout: Duration,
}

/// On Windows a backslash is part of a path, and only quotes group words. `None` if one is not closed.
fn words_on_windows(command: &str) -> Option<Vec<String>> {
    // Escaped, each backslash survives the splitting. Within single quotes it needs no escape.
    let (mut escaped, mut open_quote) = (String::new(), None);
    for character in command.chars() {
        match (character, open_quote) {
            ('"' | '\'', None) => open_quote = Some(character),
            ('\\', None | Some('"')) => escaped.push('\\'),
            _ if open_quote == Some(character) => open_quote = None,
            _ => {}
        }
        escaped.push(character);
    }
    shlex::split(&escaped)
}

impl CommandEstimator {
    /// Splits `command` into words as a shell would. Each call may take up to `timeout`.
    pub fn new(command: &str, timeout: Duration) -> Result<Self, InputError> {
        let words = if cfg!(windows) { words_on_windows(command) } else { shlex::split(command) };
        let words = words.filter(|words| !words.is_empty());
        let mut words = words.ok_or_else(|| {
            InputError::new("--estimator", "the command is empty, or a quote is not closed", "Write it as in a shell")
        })?;
        if !words.iter().any(|word| word.contains("{}")) {
            words.push("{}".into());
        }
        Ok(Self { words, timeout })
    }

    fn call<T: DeserializeOwned>(&self, kind: &str, measurements: &Measurements) -> Result<T, EstimatorError> {
        self.try_call(kind, measurements).map_err(|error| EstimatorError(format!("`{}`: {error}", self.words[0])))
    }

    fn try_call<T: DeserializeOwned>(
        &self,
        kind: &str,
        measurements: &Measurements,
    ) -> Result<T, Box<dyn std::error::Error>> {
        let folder = tempfile::tempdir()?;
        let [input, output, errors] = ["measurements.csv", "stdout", "stderr"].map(|name| folder.path().join(name));
        write_measurements(&input, measurements)?;
        let arguments =
            self.words[1..].iter().map(|word| word.replace("{kind}", kind).replace("{}", &input.to_string_lossy()));
        // Files, unlike pipes, cannot fill up and leave both sides waiting.
        let mut child = Command::new(&self.words[0])
            .args(arguments)
            .stdin(Stdio::null())
            .stdout(File::create(&output)?)
            .stderr(File::create(&errors)?)
            .spawn()?;
        let (started, is_flooded) = (Instant::now(), || {
            [&output, &errors].iter().any(|file| file.metadata().is_ok_and(|file| file.len() > MOST_OUTPUT_BYTES))
        });
        let status = loop {
            if let Some(status) = child.try_wait()? {
                break status;
            } else if started.elapsed() > self.timeout || is_flooded() {
                child.kill().and_then(|()| child.wait())?;
                return Err(format!(
                    "it was stopped, having run for {:.0} s or printed 64 MiB",
                    self.timeout.as_secs_f64()
                )
                .into());
            }
            std::thread::sleep(Duration::from_millis(2));
        };
        // Our own `fit` exits with 1 after printing a bad verdict, and others may do the same.
        let printed = std::fs::read(&output)?;
        if !status.success() && (status.code() != Some(1) || printed.is_empty()) {
            let complaint = String::from_utf8_lossy(&std::fs::read(&errors)?)
                .lines()
                .rfind(|line| !line.trim().is_empty())
                .unwrap_or_default()
                .chars()
                .take(300)
                .collect::<String>();
            return Err(format!("it ended with {status}: {complaint}").into());
        }
        let not_a_result = |error: serde_json::Error| {
            format!("it did not print a `fit {kind}` result: {}", iontwin_lab::in_plain_words(error))
        };
        let value: serde_json::Value = serde_json::from_slice(&printed).map_err(not_a_result)?;
        value.get("verdict").ok_or("its result has no `verdict`")?;
        Ok(serde_json::from_value(value).map_err(not_a_result)?)
    }
}

/// A result that does not say where it is observable claims to be so everywhere.
fn fill_observable(curves: &mut Curves) {
    if curves.observable.is_empty() {
        curves.observable = vec![true; curves.time_us.len()];
    }
}

impl Estimator for CommandEstimator {
    fn hamiltonian(&self, measurements: &Measurements) -> Result<HamiltonianFit, EstimatorError> {
        let mut fit: HamiltonianFit = self.call("hamiltonian", measurements)?;
        fill_observable(&mut fit.curves);
        Ok(fit)
    }

    fn pulse(&self, measurements: &Measurements) -> Result<PulseFit, EstimatorError> {
        let mut fit: PulseFit = self.call("pulse", measurements)?;
        fill_observable(&mut fit.curves);
        Ok(fit)
    }

    fn lindblad(&self, measurements: &Measurements) -> Result<LindbladFit, EstimatorError> {
        self.call("lindblad", measurements)
    }

    fn rabi(&self, measurements: &Measurements) -> Result<RabiFit, EstimatorError> {
        self.call("rabi", measurements)
    }

    fn decay(&self, measurements: &Measurements) -> Result<DecayFit, EstimatorError> {
        self.call("decay", measurements)
    }

    fn motion(
        &self,
        measurements: &Measurements,
        _lamb_dicke: f64,
    ) -> Result<iontwin_estimators::MotionFit, EstimatorError> {
        self.call("motion", measurements)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_windows_command_keeps_its_backslashes() {
        let words = words_on_windows(r#""C:\Program Files\py\" \\lab\fit.py 'D:\a b\c' {}"#).unwrap();
        assert_eq!(words, [r"C:\Program Files\py\", r"\\lab\fit.py", r"D:\a b\c", "{}"]);
        assert_eq!(words_on_windows(r#"python "fit.py"#), None);
    }
}
