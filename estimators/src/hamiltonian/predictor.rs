//! The fit's forward model, for given curves.

use super::engine::{Engine, Stepping};
use super::model::Model;
use super::scan::Scan;
use super::spline::Spline;
use iontwin_lab::{Measurements, Outcome, Setting};

/// Predicts the populations of fixed settings with the kernel that the fit uses.
#[derive(Debug)]
pub struct ScanPredictor {
    scan: Scan,
    model: Model,
    stepping: Stepping,
    /// The row of each point.
    rows: Vec<u32>,
}

impl ScanPredictor {
    /// Prepares to predict to within `tolerance`, with Ω and the resonance on splines of `intervals` pieces.
    ///
    /// `None` if the settings are impossible, span no time, or need too many steps.
    pub fn new(
        settings: &[Setting],
        curves: [&dyn Fn(f64) -> f64; 2],
        intervals: usize,
        tolerance: f64,
    ) -> Option<Self> {
        settings.iter().any(|setting| setting.time > setting.start).then_some(())?;
        let scan = Scan::new(&Measurements::pair(settings, vec![Outcome::Count(0.0); settings.len()]).ok()?);
        let (spline, mirror) =
            (Spline::new(scan.span, scan.span, intervals.max(1)), if scan.is_reversed { -1.0 } else { 1.0 });
        let term = |(curve, offset): (&dyn Fn(f64) -> f64, f64)| {
            (spline.clone(), spline.approximate(|time| curve(mirror * time) - offset))
        };
        let model = Model::new(curves.into_iter().zip([0.0, scan.centre]).map(term).collect(), [0.0; 3], false);
        let mut engine = Engine::new(&scan);
        engine.reach(&model, tolerance)?;
        let (stepping, rows) = (engine.stepping, scan.points.iter().map(|point| point.row).collect());
        Some(Self { scan, model, stepping, rows })
    }

    /// The chance of +1 for each setting, in their order.
    pub fn predict(&self) -> Option<Vec<f64>> {
        let (engine, mut populations) =
            (Engine::stepping(&self.scan, self.stepping.clone()), vec![0.0; self.rows.len()]);
        engine.predict(&self.model, f64::INFINITY, |point, value| populations[self.rows[point] as usize] = value)?;
        Some(populations)
    }
}
