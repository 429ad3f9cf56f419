//! What really happened in a run on the twin. Only scoring is handed this.

use super::TrueCurves;
use crate::RunError;
use crate::config::Lab;
use iontwin_control::Design;
use iontwin_lab::Waveform;
use iontwin_storage::Recorder;
use iontwin_twin::{Source, Transport, Truth};

#[derive(Clone, Copy)]
pub(crate) struct Reality<'a> {
    /// The simulated lab.
    pub truth: &'a Truth,
    /// Its keys: the nominal ones, with those of `[truth]` put in.
    pub keys: &'a Lab,
    /// Whether it has seeded errors on top of those.
    pub has_errors: bool,
}

impl<'a> Reality<'a> {
    /// The trap and its electronics, if the ion is moved by a waveform.
    pub fn transport(self) -> Option<&'a Transport> {
        if let Source::Transport(real) = &self.truth.source { Some(real) } else { None }
    }

    /// What happened in the transport of `design` when `loaded` was the `lab`'s load number `load`.
    pub fn curves(
        self,
        lab: &Recorder,
        design: &Design,
        loaded: &Waveform,
        load: usize,
    ) -> Result<TrueCurves, RunError> {
        let settled = design.checked.wells().len() as f64 * loaded.sample_period();
        let scene = self.truth.play(loaded, load as u64)?.part(design.lead(), settled);
        Ok(self.curves_in(lab, &scene, load as u64 + 1))
    }

    /// The same where the ion's motion is given, and nothing is loaded.
    pub fn given_curves(self, lab: &Recorder) -> Option<TrueCurves> {
        if let Source::Fixed(scene) = &self.truth.source { Some(self.curves_in(lab, scene, 0)) } else { None }
    }

    /// What happened in `scene` during the last scan that the `lab` took after this many `loads`.
    fn curves_in(self, lab: &Recorder, scene: &iontwin_twin::Scene, loads: u64) -> TrueCurves {
        let span = lab.spans().iter().rfind(|span| span.from.loads == loads);
        let (from, to) = span.map_or((lab.usage(), lab.usage()), |span| (span.from, span.to));
        TrueCurves::of_a_scan(&scene.motion, self.truth.mean_drive(scene, from, to))
    }
}
