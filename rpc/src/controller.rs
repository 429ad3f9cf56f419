//! A controller's methods, whatever carries the calls: as a backend, and on behalf of one.

use super::description::{limits_to_json, parse_limits};
use super::messages::{outcomes_to_json, parse_outcomes, parse_settings, settings_to_json};
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Progress, Setting, Usage, Waveform};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::time::Duration;

/// Each method's name, arguments and description.
pub(super) const METHODS: [(&str, &[&str], &str); 9] = [
    ("describe", &[], "The lab's channels and limits."),
    ("load_waveform", &["sample_period_us", "volts"], "Load a waveform: one list of volts for each channel."),
    ("measure", &["settings"], "Measure a list of settings, and return {'count0': [...]}."),
    ("measure_more", &["settings"], "The same, for more of the scan that the last `measure` began."),
    ("has_new_ion", &[], "Whether another ion has been loaded, when the last is found to be gone."),
    ("seek", &["loads", "settings"], "Say how many waveforms and settings of a run are already done."),
    ("seek_clock", &["now", "ion_loaded"], "Say what a run has used by now, and had when its ion was loaded."),
    ("ping", &[], "True, for ARTIQ's controller manager."),
    ("terminate", &[], "Stop serving."),
];

/// Something that a controller's methods can be called on.
pub trait Controller {
    /// Calls `method`, which is expected to take `extra_time` for its shots.
    fn call(&mut self, method: &str, arguments: Value, extra_time: Duration) -> Result<Value, BackendError>;

    /// Whether it has this optional method.
    fn offers(&mut self, method: &str) -> Result<bool, BackendError>;
}

/// A controller as a backend. Its limits are enforced on this side, and its replies are checked.
#[derive(Debug)]
pub struct ControllerLab<C> {
    /// The controller.
    #[doc(hidden)]
    pub controller: C,
    limits: Option<Limits>,
}

impl<C> ControllerLab<C> {
    /// Wraps `controller`.
    #[doc(hidden)]
    pub fn new(controller: C) -> Self {
        Self { controller, limits: None }
    }
}

impl<C: Controller> ControllerLab<C> {
    fn in_batches(&mut self, method: &str, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let (limits, mut scan) = (self.limits()?, Measurements::default());
        limits.check_settings(settings)?;
        for batch in limits.batches(settings) {
            let seconds =
                batch.iter().map(|setting| f64::from(setting.shots)).sum::<f64>() * limits.shot_time_us * 1e-6;
            let reply = self.controller.call(
                method,
                json!([settings_to_json(batch)]),
                Duration::from_secs_f64((2.0 * seconds).min(1e6)),
            )?;
            scan.append(parse_outcomes(batch, &reply)?).map_err(BackendError::BadReply)?;
        }
        Ok(scan)
    }
}

impl<C: Controller> Backend for ControllerLab<C> {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        let limits = self
            .limits
            .take()
            .map_or_else(|| parse_limits(self.controller.call("describe", json!([]), Duration::ZERO)?), Ok)?;
        Ok(self.limits.insert(limits).clone())
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.limits()?.check_waveform(waveform)?;
        self.controller
            .call("load_waveform", json!([waveform.sample_period(), waveform.channels()]), Duration::ZERO)
            .map(drop)
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.in_batches("measure", settings)
    }

    fn measure_more(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let method = if self.controller.offers("measure_more")? { "measure_more" } else { "measure" };
        self.in_batches(method, settings)
    }

    fn has_new_ion(&mut self) -> bool {
        // A controller that cannot say has loaded none, and the run then stops where it can be resumed.
        self.controller.offers("has_new_ion") == Ok(true)
            && self.controller.call("has_new_ion", json!([]), Duration::ZERO) == Ok(true.into())
    }

    fn seek(&mut self, progress: Progress) -> Result<(), BackendError> {
        if self.controller.offers("seek")? {
            self.controller.call("seek", json!([progress.loads, progress.settings]), Duration::ZERO)?;
        }
        Ok(())
    }

    fn seek_clock(&mut self, now: Usage, ion_loaded: Usage) -> Result<(), BackendError> {
        if self.controller.offers("seek_clock")? {
            self.controller.call("seek_clock", json!([now, ion_loaded]), Duration::ZERO)?;
        }
        Ok(())
    }
}

/// Carries out one of a controller's methods on `lab`, with arguments by position or by name.
pub fn call_method(lab: &mut dyn Backend, method: &str, arguments: &Value, named: &Value) -> Result<Value, String> {
    fn typed<T: DeserializeOwned>((name, value): (&str, &Value)) -> Result<T, String> {
        T::deserialize(value).map_err(|error| format!("`{name}`: {error}"))
    }
    let unknown = || format!("no such method; there are {}", METHODS.map(|known| known.0).join(", "));
    let (_, parameters, _) = METHODS.iter().find(|known| known.0 == method).ok_or_else(unknown)?;
    let argument = |index: usize| {
        arguments
            .get(index)
            .or(named.get(parameters[index]))
            .map(|value| (parameters[index], value))
            .ok_or_else(|| format!("{method} needs the argument `{}`", parameters[index]))
    };
    let result = match method {
        "describe" => lab.limits().map(|limits| limits_to_json(&limits)),
        "load_waveform" => lab.load(&Waveform::new(typed(argument(0)?)?, typed(argument(1)?)?)?).map(|()| Value::Null),
        "seek" => {
            lab.seek(Progress { loads: typed(argument(0)?)?, settings: typed(argument(1)?)? }).map(|()| Value::Null)
        }
        "seek_clock" => lab.seek_clock(typed(argument(0)?)?, typed(argument(1)?)?).map(|()| Value::Null),
        "measure" => lab.measure(&parse_settings(argument(0)?.1)?).map(|measurements| outcomes_to_json(&measurements)),
        "measure_more" => lab.measure_more(&parse_settings(argument(0)?.1)?).map(|more| outcomes_to_json(&more)),
        "has_new_ion" => Ok(lab.has_new_ion().into()),
        _ => Ok(true.into()),
    };
    result.map_err(|error| error.to_string())
}
