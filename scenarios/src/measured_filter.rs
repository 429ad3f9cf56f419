//! A filter's measured response with its fitted model, and what a user should know of them.

use crate::significant;
use iontwin_estimators::ResponseFit;
use serde::Serialize;

/// A misfit of this share of a volt moves a well by about its usual tolerance.
const NOTABLE_MISFIT: f64 = 0.01;
/// A gain that is further than this from 1 is an amplifier's or a load's, and no error of the analyser.
const NOTABLE_GAIN: f64 = 0.02;

/// A measured filter.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct MeasuredFilter {
    /// Its file, as the scenario names it.
    pub file: String,
    /// Its model.
    #[serde(flatten)]
    pub fit: ResponseFit,
    /// The warnings from reading the file.
    #[serde(skip)]
    pub(crate) of_the_file: Vec<String>,
}

impl MeasuredFilter {
    /// The model and its misfit, in a sentence.
    pub fn in_words(&self) -> String {
        let fit = &self.fit;
        format!(
            "{} is fitted by {} pole(s) and {} zero(s): 3 dB down at {} MHz, with a delay of {} µs. The misfit is {:.3}% RMS, of which {:.3}% is noise, and {:.3}% at most.",
            self.file,
            fit.poles_mhz.len(),
            fit.numerator.len() - 1,
            significant(fit.corner_mhz),
            significant(fit.delay_us),
            100.0 * fit.misfit,
            100.0 * fit.noise.min(fit.misfit),
            100.0 * fit.largest_misfit
        )
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let Self { file, fit, of_the_file } = self;
        let of_the_misfit = (fit.unexplained() > NOTABLE_MISFIT).then(|| {
            format!(
                "The model misses {file} by {:.1}% beyond its noise, and every prediction is of the model. The op-amp may have saturated: measure a smaller step.",
                100.0 * fit.unexplained()
            )
        });
        let of_the_gain = fit.gain.filter(|gain| (gain - 1.0).abs() > NOTABLE_GAIN).map(|gain| {
            format!(
                "{file} has a gain of {} at low frequencies, which is left out. If that is an amplifier's, give it as `nominal.awg.gain`. If it is the analyser's 50 Ω, the electrodes see another response: measure into a high impedance.",
                significant(gain)
            )
        });
        of_the_file.iter().cloned().chain(of_the_misfit).chain(of_the_gain).collect()
    }
}
