//! A measured filter beside its model.

use super::TIME;
use crate::draw::{Plot, colour};
use crate::html::Report;
use iontwin_scenarios::MeasuredFilter;

/// A lab with a file for each channel gets figures of the ones that are fitted worst.
const MOST_DRAWN: usize = 3;

pub(super) fn describe(page: &mut Report, filters: &[MeasuredFilter]) {
    if filters.is_empty() {
        return;
    }
    page.heading("The measured filters");
    filters.iter().for_each(|filter| page.text(&filter.in_words()));
    let mut worst = Vec::from_iter(filters);
    worst.sort_by(|a, b| b.fit.misfit.total_cmp(&a.fit.misfit));
    for MeasuredFilter { file, fit, .. } in worst.into_iter().take(MOST_DRAWN) {
        let is_a_sweep = fit.gain.is_some();
        let (along, value) = if is_a_sweep { ("frequency (MHz)", "magnitude") } else { (TIME, "share of the step") };
        let both = Plot::new(along, value).log(is_a_sweep, is_a_sweep).points(
            "measured",
            colour(0),
            &fit.along,
            &fit.measured,
            &[],
        );
        page.figure(&format!("{file}, and its model."), both.line("model", colour(1), &fit.along, &fit.fitted));
        let percent: Vec<f64> = fit.residuals.iter().map(|miss| 100.0 * miss).collect();
        let misfit = Plot::new(along, "misfit (%)").log(is_a_sweep, false).points(
            "misfit",
            colour(0),
            &fit.along,
            &percent,
            &[],
        );
        page.figure("What the model misses. Noise has no pattern.", misfit);
    }
}
