//! Sets outliers aside, and judges what is left of the residuals.

use super::fitter::{GROSS, readings};
use super::{Candidate, Candidates, Fitter, Shape, Traces};
use crate::goodness::{FALSE_ALARMS_OF_SMALL_FITS, Goodness};
use crate::nuisance::{Outliers, Residual, Scatter, Table, name_rows, warnings};
use crate::series::mean;
use crate::{Assessment, Nuisances, SetAside};
use iontwin_lab::{Measurements, Setting};

/// Rows are judged afresh after each refit, this many times at most.
const MOST_JUDGEMENTS: usize = 4;
/// The rows are also judged in this many bands of length.
const BANDS: usize = 4;
/// No other damping and no fault will mend a plain fit that leaves this share.
const HOPELESS: f64 = 0.5;
/// The gain in log-likelihood over a constant that shows a signal. Noise alone gives about 5 among all the tries.
const DETECTED: f64 = 12.0;
/// In comparing fits that keep different rows, none counts for more than this squared miss, and one set aside for this.
const WORST_MISS: f64 = 16.0;
const SET_ASIDE_MISS: f64 = 3.0;
/// No more than this share of the rows is set aside. Beyond that, it is the model that is wrong.
const MOST_SET_ASIDE: f64 = 0.5;

/// A finished fit.
pub(crate) struct Outcome<S> {
    pub candidates: Candidates<S>,
    pub assessment: Assessment,
    /// Whether the model misses by too much for its numbers to be used.
    pub is_gross: bool,
    /// Whether anything stands out of the noise.
    pub is_detected: bool,
    /// The likeliest model's value for every point, outlier or not.
    expected: Vec<f64>,
    outliers: Outliers,
}

/// Fits all `traces` but their outliers. `search` finds each fringe that might be right under a plain model, and
/// `elaborate` fits every alternative model from those. `advice` says what a poor fit may mean.
pub(crate) fn settle<S: Shape>(
    traces: &Traces,
    search: impl Fn(&Fitter) -> Vec<Candidate<S>>,
    elaborate: impl Fn(&Fitter, Vec<Candidate<S>>) -> Vec<Candidate<S>>,
    advice: &str,
) -> Option<Outcome<S>> {
    let from = |suspects: Outliers| {
        let kept = |outliers: &Outliers| traces.keeping(|index, _| outliers[index].is_none());
        let has_work_left = !traces.budget.is_spent();
        let mut plain = search(&Fitter::new(&kept(&suspects)));
        (has_work_left || plain.iter().any(|found| found.unexplained <= HOPELESS)).then_some(())?;
        let (mut outliers, mut is_hopeless) = (suspects, false);
        // The plain model is quick, and good enough to find most outliers.
        for is_plain in [true, false] {
            for round in 1..=MOST_JUDGEMENTS {
                let rest = kept(&outliers);
                let fitter = Fitter::new(&rest);
                let refitted = |found: &Candidate<S>| fitter.fit(found.shape.clone(), found.values());
                plain = fitter.worth_more_work(&plain).filter_map(refitted).collect();
                let candidates =
                    if is_plain || is_hopeless { plain.clone() } else { elaborate(&fitter, plain.clone()) };
                let outcome = Outcome::new(traces, &fitter, candidates, outliers.clone(), advice)?;
                let judged = outcome.judge_rows(traces);
                is_hopeless = outcome.is_gross && outcome.candidates.best().unexplained > HOPELESS;
                let is_settled = judged.iter().zip(&outliers).all(|(new, old)| new.is_some() == old.is_some());
                // The rows are judged at least once, since outliers alone can make a fit look gross.
                let is_out_of_work = round > 1 && traces.budget.is_spent() && !outcome.assessment.is_ok();
                let is_last = is_settled || is_out_of_work;
                if is_last && is_hopeless || !is_plain && (is_last || round == MOST_JUDGEMENTS) {
                    return Some(outcome);
                } else if is_last {
                    break;
                }
                outliers = judged;
            }
        }
        None
    };
    let first = from(vec![None; traces.points.len()]);
    if first.as_ref().is_some_and(|first| first.assessment.is_ok() || !first.is_gross) {
        return first;
    }
    // Many dark rows mislead the first fit. They can be suspected without one.
    let suspects = suspects(traces);
    let second = suspects.iter().any(Option::is_some).then(|| from(suspects)).flatten();
    [first, second].into_iter().flatten().min_by(|a, b| a.misfit(traces).total_cmp(&b.misfit(traces)))
}

/// For each table, the indices of its points and those as the search for outliers needs them.
fn tables(traces: &Traces) -> impl Iterator<Item = (Vec<usize>, Table)> {
    (0..traces.scales.len()).map(|table| {
        let own: Vec<usize> = (0..traces.points.len()).filter(|&index| traces.points[index].table == table).collect();
        let points = || own.iter().map(|&index| &traces.points[index]);
        let moments: Vec<f64> = points().map(|point| point.moment).collect();
        let ranks: Vec<usize> = points().map(|point| point.row).collect();
        let table = Table::new(Vec::from_iter(points().map(|point| point.datum)).into(), &moments, &ranks);
        (own, table)
    })
}

fn suspects(traces: &Traces) -> Outliers {
    let of_table = |(own, table): (Vec<usize>, Table)| {
        let points = own.into_iter().map(|index| &traces.points[index]);
        table.suspects(points.map(|point| Setting::new(point.length, point.detuning, 1)))
    };
    within_reason(tables(traces).flat_map(of_table).collect())
}

fn within_reason(outliers: Outliers) -> Outliers {
    let is_too_many = mean(outliers.iter().map(|row| f64::from(row.is_some()))) > MOST_SET_ASIDE;
    if is_too_many { vec![None; outliers.len()] } else { outliers }
}

impl<S: Shape> Outcome<S> {
    fn new(
        all: &Traces,
        fitter: &Fitter,
        candidates: Vec<Candidate<S>>,
        outliers: Outliers,
        advice: &str,
    ) -> Option<Self> {
        let best = candidates.iter().max_by(|a, b| a.ln_weight(1.0).total_cmp(&b.ln_weight(1.0)))?;
        let (points, expected) = (&fitter.traces.points, &best.solution.expected);
        let (longest, tables) = (fitter.traces.longest().max(f64::MIN_POSITIVE), all.scales.len());
        let (mut goodness, mut scatter) = (Goodness::new(BANDS + tables), Scatter::new(0));
        for (index, (point, &expected)) in points.iter().zip(expected).enumerate() {
            let band = ((point.length / longest * BANDS as f64) as usize).min(BANDS - 1);
            // Neighbours are those along a trace, or along a line.
            let before = index.checked_sub(1).map(|before| &points[before]);
            let continues =
                before.is_some_and(|before| before.series() == point.series() || before.length == point.length);
            goodness.add(&point.datum, expected, &[band, BANDS + point.table], continues);
            scatter.add(Residual { datum: point.datum, expected, information: [1.0; 2], parts: &[], continues });
        }
        let assessment = goodness.assess(best.solution.fitted, FALSE_ALARMS_OF_SMALL_FITS, advice);
        let pearson = best.solution.pearson(fitter.data());
        // A short trace cannot prove an excess of scatter, but one that is likely should not be ignored either.
        let likely = if pearson.excess(1.0) > 0.0 { pearson.reduced() } else { 1.0 };
        let widening = scatter.variance_ratio().max(likely).sqrt().max(assessment.error_scale());

        let levels = fitter.levels();
        let flat_cost: f64 = points.iter().map(|point| point.datum.cost(levels[point.table])).sum();
        let is_gross = !assessment.is_ok() && best.unexplained > GROSS;
        let is_detected = flat_cost - best.cost > DETECTED * assessment.chi2_reduced.max(1.0);

        let candidates = Candidates::new(candidates, widening)?;
        let expected = readings(&candidates.best().shape, all, candidates.best().values());
        Some(Self { candidates, assessment, is_gross, is_detected, expected, outliers })
    }

    fn judge_rows(&self, traces: &Traces) -> Outliers {
        let levels = self.candidates.best().levels(traces.scales.len());
        let of_table = |((own, table), &[plus, minus]): ((Vec<usize>, Table), &[f64; 2])| {
            let expected: Vec<f64> = own.iter().map(|&index| self.expected[index]).collect();
            table.judge_unaided(&expected, [plus.max(minus), plus.min(minus)])
        };
        within_reason(tables(traces).zip(levels).flat_map(of_table).collect())
    }

    fn misfit(&self, traces: &Traces) -> f64 {
        let miss = |index: usize| {
            let (datum, expected) = (&traces.points[index].datum, self.expected[index]);
            let squared = (datum.value - expected).powi(2) / datum.safe_variance(expected);
            if self.outliers[index].is_some() { SET_ASIDE_MISS } else { squared.min(WORST_MISS) }
        };
        (0..traces.points.len()).map(miss).sum()
    }

    /// Whether the likeliest model explains more of the signal than it leaves, however gross its misfit.
    pub fn explains_most(&self) -> bool {
        self.is_detected && self.candidates.best().unexplained < 1.0
    }

    /// The `traces` without their outliers.
    pub fn kept(&self, traces: &Traces) -> Traces {
        traces.keeping(|index, _| self.outliers[index].is_none())
    }

    pub fn fitted(&self, traces: &Traces) -> Vec<f64> {
        traces.fitted_values(&self.expected)
    }

    /// What +1 and −1 read as in each table, in its own unit.
    pub fn signal_levels(&self, traces: &Traces) -> Vec<[f64; 2]> {
        let levels = self.candidates.best().levels(traces.scales.len()).iter().zip(&traces.scales);
        levels.map(|(levels, scale)| levels.map(|level| scale.offset + scale.scale * level)).collect()
    }

    /// The same `nuisances`, with how much the error bars were widened.
    pub fn widened(&self, nuisances: Nuisances) -> Nuisances {
        Nuisances { widened_by: Some(self.candidates.widening).filter(|&factor| factor > 1.0), ..nuisances }
    }

    /// The rows that were not used, and the warnings about them and about the `nuisances`.
    pub fn set_aside(
        &self,
        traces: &Traces,
        tables: &[Measurements],
        nuisances: &Nuisances,
    ) -> (Vec<SetAside>, Vec<String>) {
        let mut by_row = vec![None; traces.points.len()];
        traces.points.iter().zip(&self.outliers).for_each(|(point, outlier)| by_row[point.row] = *outlier);
        let (mut set_aside, mut said, mut first) = (Vec::new(), Vec::new(), 0);
        for (number, table) in (1..).zip(tables) {
            let mut own = name_rows(&by_row[first..first + table.rows().len()], table);
            let prefix = if tables.len() > 1 { format!("In file {number}: ") } else { String::new() };
            said.extend(warnings(&own, &Nuisances::default()).into_iter().map(|warning| prefix.clone() + &warning));
            own.iter_mut().for_each(|run| run.file = (tables.len() > 1).then_some(number));
            set_aside.append(&mut own);
            first += table.rows().len();
        }
        said.extend(warnings(&[], nuisances));
        (set_aside, said)
    }

    /// A warning if a table of counts reads −1 where the qubit was left at +1.
    pub fn swapped_outcomes(&self, traces: &Traces) -> Option<String> {
        let mut levels = self.candidates.best().levels(traces.scales.len()).iter().zip(&traces.scales);
        levels.any(|([plus, minus], scale)| plus < minus && !scale.is_analogue).then(|| { "The outcomes look swapped, or the qubit was prepared the other way. The fit allows for that; `--swap-outcomes` mends it.".into() })
    }
}
