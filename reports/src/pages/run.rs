//! The part of a run's report that is its experiment's own. Each kind of study must have one.

use super::traces::Shown;
use super::{design, ilc, lindblad, studies};
use crate::html::Report;
use iontwin_estimators::{DecayFit, MotionFit, RabiFit};
use iontwin_scenarios::{
    DesignStudy, FilterStudy, IlcStudy, MethodStudy, ProfileStudy, ResponseStudy, RunResult, ScanStudy, Shows,
    TomographyStudy, TraceStudy, WavefrontStudy,
};

pub(super) struct RunPage<'a> {
    pub page: &'a mut Report,
    pub result: &'a RunResult,
}

impl Shows<DesignStudy> for RunPage<'_> {
    fn show(&mut self, study: &DesignStudy) {
        design::describe(self.page, self.result, study);
    }
}

impl Shows<ScanStudy> for RunPage<'_> {
    fn show(&mut self, study: &ScanStudy) {
        studies::scan(self.page, study);
    }
}

impl Shows<IlcStudy> for RunPage<'_> {
    fn show(&mut self, study: &IlcStudy) {
        ilc::describe(self.page, self.result, study);
    }
}

impl Shows<MethodStudy> for RunPage<'_> {
    fn show(&mut self, study: &MethodStudy) {
        ilc::compare(self.page, study);
    }
}

impl Shows<WavefrontStudy> for RunPage<'_> {
    fn show(&mut self, study: &WavefrontStudy) {
        studies::wavefront(self.page, &study.fit);
        studies::maps(self.page, &study.scans);
    }
}

impl Shows<ProfileStudy> for RunPage<'_> {
    fn show(&mut self, study: &ProfileStudy) {
        studies::profiles(self.page, study);
    }
}

impl Shows<ResponseStudy> for RunPage<'_> {
    fn show(&mut self, study: &ResponseStudy) {
        studies::response(self.page, study);
    }
}

impl Shows<FilterStudy> for RunPage<'_> {
    fn show(&mut self, study: &FilterStudy) {
        studies::filters(self.page, study);
    }
}

impl Shows<TomographyStudy> for RunPage<'_> {
    fn show(&mut self, study: &TomographyStudy) {
        let truth = study.true_bloch_matrix_per_us.zip(study.true_bloch_offset_per_us);
        lindblad::describe(self.page, &study.measurements, &study.fit, truth);
    }
}

impl Shows<TraceStudy<RabiFit>> for RunPage<'_> {
    fn show(&mut self, study: &TraceStudy<RabiFit>) {
        Shown { tables: &[("The scan".into(), &study.measurements)], truth: &study.truth }.rabi(self.page, &study.fit);
    }
}

impl Shows<TraceStudy<DecayFit>> for RunPage<'_> {
    fn show(&mut self, study: &TraceStudy<DecayFit>) {
        Shown { tables: &[("The traces".into(), &study.measurements)], truth: &study.truth }
            .decay(self.page, &study.fit);
    }
}

impl Shows<TraceStudy<MotionFit>> for RunPage<'_> {
    fn show(&mut self, study: &TraceStudy<MotionFit>) {
        Shown { tables: &[("The flops".into(), &study.measurements)], truth: &study.truth }
            .motion(self.page, &study.fit);
    }
}
