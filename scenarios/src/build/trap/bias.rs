//! Static volts on electrodes that no channel drives, such as the RF's rails or the ground.

use super::{Electrodes, Fields, find, listing, sounds_like_ground, sounds_like_rf};
use crate::config::ElectrodeName;
use iontwin_lab::quoted;

impl Electrodes {
    fn called(&self, name: &str) -> Option<usize> {
        find(&self.names, &ElectrodeName::Name(name.into())).ok()
    }

    /// Whether volts under this `name` are meant for a part of this trap, in space.
    pub(crate) fn can_be_biased(&self, name: &str) -> bool {
        let Fields::InSpace { rf_names, .. } = &self.fields else { return false };
        self.called(name).is_some() || rf_names.iter().any(|rf| rf == name) || super::is_not_driven(name)
    }

    /// Each electrode's volts, from those that are `given` by name. The error is a cause and a mend.
    pub(crate) fn bias<'a>(&self, given: impl Iterator<Item = (&'a str, f64)>) -> Result<Vec<f64>, (String, String)> {
        let mut bias = vec![0.0; self.names.len()];
        for (name, volts) in given.filter(|&(_, volts)| volts != 0.0) {
            if !matches!(self.fields, Fields::InSpace { .. }) {
                return Err((
                    "this trap is known along its axis only".into(),
                    "Wire the electrode to a channel".into(),
                ));
            } else if !self.can_be_biased(name) {
                let cause = format!("electrode {} does not exist", quoted(name));
                return Err((cause, format!("Choose from {}, or GND", listing(&self.names))));
            } else if let Some(electrode) = self.called(name) {
                bias[electrode] += volts;
            } else if !self.names.iter().any(|own| own.is_rf) {
                let cause = format!(
                    "volts on {} need the potential of the RF electrodes, and only their field is given",
                    quoted(name)
                );
                return Err((cause, "Export that potential too".into()));
            } else if sounds_like_ground(name) && !sounds_like_rf(name) {
                // The ground that is not drawn has the potential 1 − Σφ, since one volt on everything gives one volt everywhere.
                bias.iter_mut().for_each(|own| *own -= volts);
            } else if name.contains(|c: char| c.is_ascii_digit()) || sounds_like_ground(name) {
                let cause = format!("it is not clear which electrode {} is", quoted(name));
                return Err((
                    cause,
                    format!("Call it `RF` for all that carry the RF, or one of {}", listing(&self.names)),
                ));
            } else {
                bias.iter_mut().zip(&self.names).filter(|(_, own)| own.is_rf).for_each(|(own, _)| *own += volts);
            }
        }
        Ok(bias)
    }
}
