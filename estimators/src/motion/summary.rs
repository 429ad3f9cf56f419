//! From the fitted models to the quanta, the heating rate and the verdict.

use super::model::{DELAY, ENERGY, Fault, LAST_ENERGY, LN_RABI, Motion, SIDEBAND_GAIN, SQUARED_SHARE, energy, quanta};
use super::spectrum::{MOST_QUANTA, State};
use super::{MotionFit, MotionOptions, QuantaAfter};
use crate::Nuisances;
use crate::evidence::DECISIVE;
use crate::least_squares::{Parameter, Problem};
use crate::series::largest;
use crate::traces::{Candidate, Estimate, Outcome, Point, Traces};
use rayon::prelude::*;
use std::f64::consts::TAU;

/// The quanta are fixed if their error is under this share of N + ½.
const FIXED: f64 = 0.7;
/// The two parts are told apart if the coherent share is known to this.
const TOLD_APART: f64 = 0.3;
/// A model is plainly worse if it loses this much log-likelihood for each row, which adds 0.2 to the reduced χ².
const PLAINLY_WORSE_PER_ROW: f64 = 0.1;
/// This many error bars of a carrier's thermal quanta take in a fit in which other noise does some of the fading.
const RIVAL_SIGMAS: f64 = 2.5;
/// Another solution is named if it is this many error bars away.
const APART: f64 = 5.0;
/// Ω is fixed if its logarithm is known to this.
const FIXED_RABI: f64 = 0.25;
/// No more waits than this are fitted one by one.
const MOST_WAITS: usize = 200;
/// Their scatter about the line is warned of from this reduced χ² on.
const NOTABLE_SCATTER: f64 = 3.0;

type Found = Candidate<Motion>;

/// N from ln(N + ½), with the longer side of its error bar.
fn in_quanta(found: Estimate) -> Estimate {
    Estimate { value: quanta(found.value), err: found.value.exp() * found.err.exp_m1() }
}

fn is_only_thermal(shape: &Motion) -> bool {
    !shape.is_displaced && !shape.has(Fault::Decay) && !shape.has(Fault::IntensityNoise)
}

pub(super) struct Summary<'a> {
    pub outcome: &'a Outcome<Motion>,
    pub traces: &'a Traces,
    pub options: &'a MotionOptions,
}

impl Summary<'_> {
    /// A carrier alone hardly tells why it fades. As is usual, a thermal state is taken to do it all, unless that plainly fits worse.
    fn is_taken_to_be_thermal(&self) -> bool {
        let all = &self.outcome.candidates;
        let (best, scatter) = (all.best(), all.widening.powi(2));
        let plainly_worse = DECISIVE.max(PLAINLY_WORSE_PER_ROW * best.solution.expected.len() as f64);
        let will_do = |found: &Found| is_only_thermal(&found.shape) && found.cost < best.cost + plainly_worse * scatter;
        !best.shape.plan.has(false) && all.iter().any(|(_, found)| will_do(found))
    }

    /// An average that also covers a displacement and a decay, which weak data cannot rule out.
    fn covering(&self, quantity: impl Fn(&Found) -> Estimate) -> Option<Estimate> {
        let all = &self.outcome.candidates;
        if !self.is_taken_to_be_thermal() {
            return all.covering(|found| Some(quantity(found)), |shape| shape.is_displaced || shape.has(Fault::Decay));
        }
        let thermal = all.average(|found| is_only_thermal(&found.shape).then(|| quantity(found)))?;
        let with_other_noise = all.as_good(|shape| !shape.is_displaced).map(&quantity);
        let reach = largest(with_other_noise.map(|rival| (rival.value - thermal.value).hypot(rival.err)));
        Some(Estimate { err: thermal.err.max(reach / RIVAL_SIGMAS), ..thermal })
    }

    /// The quanta whose energy is at this `index`.
    ///
    /// Other noise can only take some of a carrier's fading from its thermal state. So a fit with such noise that leaves
    /// the quanta free says that they may be none, and not that they may be many more.
    fn quanta_at(&self, index: usize) -> Option<Estimate> {
        let all_of_them = self.is_taken_to_be_thermal().then(|| self.leading().values()[index].exp());
        self.covering(|found| {
            let own = in_quanta(found.estimate(index));
            let most = all_of_them.filter(|_| !is_only_thermal(&found.shape)).unwrap_or(f64::INFINITY);
            Estimate { err: own.err.min(most), ..own }
        })
    }

    /// What the user must know of such a thermal state, which has this `total`.
    fn as_if_thermal(&self, total: Estimate) -> String {
        let displaced = self.outcome.candidates.as_good(|shape| shape.is_displaced);
        let most = displaced.map(|found| quanta(found.values()[ENERGY])).fold(0.0, f64::max);
        let rival = match most > total.value + APART * total.err {
            true => {
                format!(" Another solution fits as well: {most:.0} quanta, mostly coherent, under a stronger drive.")
            }
            false => String::new(),
        };
        format!(
            "A carrier alone cannot tell why it fades, so a thermal state is taken to do it all.{rival} Add a sideband to check that."
        )
    }

    pub fn finish(&self) -> MotionFit {
        let Outcome { candidates: all, assessment, is_gross, is_detected, .. } = self.outcome;
        let mut fit = MotionFit {
            assessment: assessment.clone(),
            fitted: self.outcome.fitted(self.traces),
            ..MotionFit::default()
        };
        let plan = &all.best().shape.plan;
        if *is_gross {
            return fit;
        } else if !is_detected {
            let flat = "Nothing stands out of the noise. If this is the red sideband of a cold ion, add the blue one, which shows how strong the drive is.";
            return MotionFit { assessment: fit.assessment.undetermined(flat), ..fit };
        }
        fit.by_wait = self.by_wait();
        let widening = self.scatter_between_waits(&mut fit).sqrt();
        let widened = |found: Estimate| Estimate { err: found.err * widening, ..found };
        let is_fixed =
            |found: &Estimate| found.err < FIXED * (found.value + 0.5) && found.value + 2.0 * found.err < MOST_QUANTA;
        let total = self.quanta_at(ENERGY).map(widened);
        if let Some(last) = plan.heating_time() {
            let gained = |found: &Found| found.derived(|values| quanta(values[LAST_ENERGY]) - quanta(values[ENERGY]));
            let is_told = self.quanta_at(LAST_ENERGY).is_some_and(|found| is_fixed(&found));
            let rate = self.covering(gained).filter(|_| is_told).map(|found| widened(found).times(1e6 / last));
            (fit.heating_quanta_per_s, fit.heating_quanta_err_per_s) = Estimate::parts(rate);
            let noise = rate
                .zip(self.options.ion_and_mode_mhz)
                .map(|(rate, (ion, mhz))| rate.times(ion.field_noise_per_rate(TAU * mhz)));
            (fit.field_noise_v2_per_m2_hz, fit.field_noise_err_v2_per_m2_hz) = Estimate::parts(noise);
        }
        // Where the ion heats, the quanta that it began with are usable even if they are only a limit.
        let Some(total) = total.filter(|total| is_fixed(total) || fit.heating_quanta_per_s.is_some()) else {
            let mend = match plan.sidebands.len() {
                1 if plan.has(true) => {
                    "A carrier's flop fades too little for that, or as other noise would fade it. Flop for longer, or add the red and the blue sideband."
                }
                _ if plan.has(true) => "Flop for longer, in finer steps or with more shots.",
                _ => {
                    "A hot ion under a weak drive looks like a cooler one under a strong drive. Add a flop on the carrier, which tells them apart."
                }
            };
            fit.by_wait.clear();
            return MotionFit {
                assessment: fit.assessment.undetermined(format!("The data do not fix the quanta. {mend}")),
                ..fit
            };
        };
        (fit.mean_quanta, fit.mean_quanta_err) = Estimate::parts(Some(total));
        match self.is_taken_to_be_thermal() {
            true => fit.assessment.warnings.push(self.as_if_thermal(total)),
            false => self.add_the_parts(&mut fit, total),
        }
        self.add_the_drive(&mut fit);
        fit.nuisances = self.outcome.widened(Nuisances::default());
        if !fit.assessment.is_ok() {
            fit.assessment.reason += " The model explains most of the signal, so its numbers are given, with error bars that allow for the rest.";
        }
        fit.assessment.warnings.extend(self.outcome.swapped_outcomes(self.traces));
        fit.assessment.warnings.extend((!plan.has(false)).then(|| {
            "A carrier's flop is faded by every mode that the beam sees. These quanta are as if there were one. If the rows are a sideband's, say so with `--sideband`.".into()
        }));
        fit
    }

    fn add_the_parts(&self, fit: &mut MotionFit, total: Estimate) {
        let all = &self.outcome.candidates;
        let Some(squared) = self.covering(|found| found.estimate(SQUARED_SHARE)) else { return };
        // However sure a thermal state looks, the coherent share is known no better than a displaced fit knows it.
        let Some(displaced) = all.average(|found| found.shape.is_displaced.then(|| found.estimate(SQUARED_SHARE)))
        else {
            return;
        };
        let share = Estimate { err: squared.err.max(displaced.err), ..squared }.through(f64::sqrt);
        // Near zero the root is steep, and the share could be none at all.
        let could_be_none = squared.value < 3.0 * squared.err.max(displaced.err);
        let share = Estimate { err: if could_be_none { share.err.max(share.value / 2.0) } else { share.err }, ..share };
        if share.err > TOLD_APART {
            return fit
                .assessment
                .warnings
                .push("The data cannot tell thermal from coherent motion, so only their sum is given.".into());
        }
        let part = |value: f64| {
            Some(Estimate {
                value: value * total.value,
                err: (value * total.err).hypot(share.err * (total.value + total.err)),
            })
        };
        (fit.coherent_quanta, fit.coherent_quanta_err) = Estimate::parts(part(share.value));
        (fit.thermal_quanta, fit.thermal_quanta_err) = Estimate::parts(part(1.0 - share.value));
    }

    fn add_the_drive(&self, fit: &mut MotionFit) {
        let (all, eta) = (&self.outcome.candidates, self.options.lamb_dicke);
        let in_mhz = |logarithm: Option<Estimate>, factor: f64| {
            let rabi = logarithm
                .filter(|found| found.err < FIXED_RABI)
                .map(|found| Estimate { value: found.value.exp(), err: found.value.exp() * found.err });
            Estimate::parts(rabi.map(|found| found.times(factor / TAU)))
        };
        (fit.bare_rabi_mhz, fit.bare_rabi_err_mhz) = in_mhz(self.covering(|found| found.estimate(LN_RABI)), 1.0);
        let on_sidebands = self.covering(|found| found.derived(|values| values[LN_RABI] + values[SIDEBAND_GAIN]));
        (fit.sideband_rabi_mhz, fit.sideband_rabi_err_mhz) =
            in_mhz(on_sidebands.filter(|_| all.best().shape.plan.has(false)), eta * (-eta * eta / 2.0).exp());
        (fit.delay_us, fit.delay_err_us) =
            Estimate::parts(all.if_seen(|found| found.shape.has(Fault::Delay).then(|| found.estimate(DELAY))));
        if let Some(gain) =
            all.if_seen(|found| found.shape.has(Fault::OtherPower).then(|| found.estimate(SIDEBAND_GAIN)))
        {
            fit.assessment.warnings.push(format!(
                "The sidebands flop {:.3} times as fast as the carrier and η say. The fit takes them to have had another power. If they had the same, η is that many times larger: fit again with it.",
                gain.value.exp()
            ));
        }
        fit.assessment.warnings.extend(
            (all.chance_that(|found| found.shape.has(Fault::Detuned)) > 0.9)
                .then(|| "The sidebands' flops seem to be off resonance, as the carrier's light shift makes them. The fit allows for that.".into()),
        );
    }

    /// The likeliest of the models that the quanta are taken from.
    fn leading(&self) -> &Found {
        let all = &self.outcome.candidates;
        let thermal = all.iter().map(|(_, found)| found).find(|found| is_only_thermal(&found.shape));
        thermal.filter(|_| self.is_taken_to_be_thermal()).unwrap_or(all.best())
    }

    /// The quanta after each wait, with all else as the leading model has it.
    fn by_wait(&self) -> Vec<QuantaAfter> {
        let (best, kept) = (self.leading(), self.outcome.kept(self.traces));
        let (shape, levels) = (&best.shape, best.levels(kept.scales.len()));
        let after = |&wait: &f64| {
            let points: Vec<Point> = kept.points.iter().filter(|point| point.wait == wait).copied().collect();
            let (State { thermal, coherent }, data) =
                (shape.state(best.values(), wait), Vec::from_iter(points.iter().map(|point| point.datum)));
            let model = |values: &[f64]| {
                let chances =
                    shape.chances_in(State { thermal: quanta(values[0]).max(0.0), coherent }, &points, best.values());
                let read = |(chance, point): (f64, &Point)| {
                    levels[point.table][1] + (levels[point.table][0] - levels[point.table][1]) * chance
                };
                Some(chances.into_iter().zip(&points).map(read).collect())
            };
            let parameters = [Parameter::about(energy(thermal), 3.0).within(energy(0.0), energy(MOST_QUANTA))];
            let solution = (!points.is_empty())
                .then(|| Problem { data: &data, parameters: &parameters, model }.solve(&[energy(thermal)]))??;
            let found = in_quanta(Estimate {
                value: solution.values[0],
                err: solution.error(0) * self.outcome.candidates.widening,
            });
            Some(QuantaAfter { wait_us: wait, mean_quanta: found.value + coherent, mean_quanta_err: found.err })
        };
        let waits = &shape.plan.waits;
        if (2..=MOST_WAITS).contains(&waits.len()) { waits.par_iter().filter_map(after).collect() } else { Vec::new() }
    }

    /// The reduced χ² of the waits' own quanta about the line, or 1 if that is more. A real rate often varies from minute to minute.
    fn scatter_between_waits(&self, fit: &mut MotionFit) -> f64 {
        let (best, count) = (self.leading(), fit.by_wait.len() as f64);
        let miss = |own: &QuantaAfter| {
            let State { thermal, coherent } = best.shape.state(best.values(), own.wait_us);
            ((own.mean_quanta - thermal - coherent) / own.mean_quanta_err).powi(2)
        };
        let scatter = if count > 2.0 { fit.by_wait.iter().map(miss).sum::<f64>() / (count - 2.0) } else { 1.0 };
        fit.assessment.warnings.extend((scatter > NOTABLE_SCATTER).then(|| {
            format!("The quanta scatter {:.1} times as much about a steady heating as their errors say. The error bars allow for that.", scatter.sqrt())
        }));
        scatter.max(1.0)
    }
}
