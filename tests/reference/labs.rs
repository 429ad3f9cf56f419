//! Labs that were written down without the twin in mind, each with hardware that once defeated it.

use crate::path;
use iontwin::{Details, Existing, RunFolder, RunVerdict, Runner, Scenario, calibrate};

fn lab(name: &str) -> Scenario {
    Scenario::load(path(&format!("cases/labs/{name}.toml")).to_str().unwrap()).unwrap()
}

#[test]
#[ignore = "needs the reference data"]
fn labs_with_slow_or_fast_dacs_are_learned_near_their_forecast() {
    for name in [
        "ripple-calcium",
        "ripple-strontium",
        "steps-calcium",
        "steps-barium",
        "steps-ytterbium",
        "fast-ytterbium",
        "fast-beryllium",
    ] {
        let result = lab(name).run().unwrap().result;
        let [error, cost] = ["true_error_over_goal", "shots_over_forecast"].map(|metric| result.metrics[metric]);
        println!("{name}: {error:.2} goals off, after {} shots, or {cost:.1} forecasts", result.shots);
        // This lab's goal is 0.5 kHz, about as fine as its zero of detuning can be known. It gets there, but often cannot tell.
        let may_not_tell = name == "steps-calcium" && result.reason.contains("is from the zero of detuning");
        assert!(
            (result.verdict == RunVerdict::Ok || may_not_tell) && error < 1.0 && cost < 3.0,
            "{name}: {}",
            result.reason
        );
        assert!(result.warnings.iter().all(|warning| !warning.contains("no return")), "{name}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn designs_are_colder_than_plain_rounding_and_than_their_limit() {
    for (name, most_quanta) in [("rounding-calcium", 8.6), ("rounding-strontium", 0.5), ("hot-split", 10.0)] {
        let Details::Design(study) = lab(name).design().unwrap().result.details else { panic!("not a design") };
        let predicted = &study.predicted;
        let quanta =
            predicted.crystal.as_ref().map_or_else(|| predicted.wells[0].final_quanta, |ions| ions.hottest_mode());
        println!("{name}: {quanta:.3} quanta");
        assert!(quanta < most_quanta, "{name}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn where_the_ion_starts_in_the_beam_the_error_bars_cover_the_truth() {
    let result = lab("near-axial-beam").with(&[("ilc.iterations", "1")]).unwrap().run().unwrap().result;
    let Details::Ilc(study) = &result.details else { panic!("not a learning run") };
    for iteration in &study.outcome.iterations {
        let miss = iteration.fitted_velocity_rms_m_s.unwrap() - iteration.true_velocity_rms_m_s.unwrap();
        assert!(miss.abs() < 3.0 * iteration.velocity_err_m_s.unwrap(), "{miss}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn a_weak_beams_scans_all_serve_a_calibration() {
    let (lab, folder) = (lab("weak-beam"), tempfile::tempdir().unwrap());
    let mut out = RunFolder::open(folder.path(), &lab, "twin", Existing::Overwrite).unwrap();
    let mut runner = Runner::default();
    runner.folder = Some(&mut out);
    let run = runner.run(&lab).unwrap();
    out.finish(&run, "").unwrap();
    let found = calibrate(&[folder.path().into()], None).unwrap();
    assert_eq!(found.scans.len() as f64, 1.0 + run.result.metrics["iterations"], "{}", found.assessment.reason);
}
