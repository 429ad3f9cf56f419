//! The way back, and labs that hold standing voltages between shots.

use crate::ilc::study;
use crate::scenario;
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{BackendError, Waveform};
use iontwin_scenarios::Scenario;
use iontwin_twin::{Dynamics, Motion, Voltages};

fn ends(waveform: &Waveform) -> [Vec<f64>; 2] {
    [0, waveform.samples()].map(|sample| waveform.row(sample))
}

#[test]
fn the_return_waveform_joins_both_ends_and_brings_the_ion_back_cold() {
    for overrides in [&[][..], &["design.precompensate=true", "design.wells.0.speed_m_s=12"]] {
        let run = scenario("ideal-transport-ilc", overrides).design().unwrap();
        let ([first, last], back) = (ends(&run.waveform.unwrap()), run.return_waveform.unwrap());
        assert_eq!(ends(&back), [last, first]);
        let eth = Apparatus::eth();
        let motion = Motion::follow(&eth, &Voltages::play(&eth, &back).unwrap(), 200.0, Dynamics::Newton).unwrap();
        assert!((motion.position.last().unwrap() + 200.0).abs() < 0.1 && motion.final_quanta.unwrap() < 1.0);
    }
}

/// One negative electrode between two positive ones, 250 µm before the transport's start.
const STANDING: [f64; 15] = [0.0, 0.0, 0.0, 0.0, 3.0, -4.5, 3.0, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];

fn with_standing(name: &str, volts: &[f64], overrides: &[&str]) -> Scenario {
    scenario(name, &[&[&*format!("truth.awg.standing_v={volts:?}")], overrides].concat())
}

#[test]
fn every_waveform_starts_and_ends_at_the_standing_voltages_and_learning_still_works() {
    let lab = with_standing("transport-ilc", &STANDING, &["truth.faults.zero_mhz=0.03"]);
    let run = lab.run().unwrap();
    assert!(run.result.passed() && run.return_waveform.is_none(), "{}", run.result.reason);
    assert!(run.recording.waveforms().chain(&run.waveform).all(|waveform| ends(waveform) == [STANDING; 2]));
    let lead = run.result.transport_starts_us.unwrap();
    let asked = study(&run.result).outcome.iterations[0].measurements.rows()[0].setting;
    assert!(run.recording.scans().next().unwrap().rows().iter().any(|row| row.setting.time == asked.time + lead));

    // The learned round trip, given again, is taken apart and gets the same transport.
    let given = lab.with_waveform(run.waveform.clone().unwrap()).unwrap().design().unwrap();
    let [learned, again] = [&run, &given].map(|run| run.waveform.as_ref().unwrap());
    let end_of_the_transport = ((lead + 153.0) / 0.2) as usize;
    assert_eq!((again.samples(), ends(again)), (learned.samples(), ends(learned)));
    assert!((0..end_of_the_transport).all(|sample| again.row(sample) == learned.row(sample)));
}

#[test]
fn the_twin_loses_its_ion_to_a_jump() {
    let bare = scenario("ideal-transport-ilc", &[]).design().unwrap().waveform.unwrap();
    for standing in [bare.row(0), STANDING.to_vec()] {
        let lab = with_standing("ideal-transport-ilc", &standing, &[]);
        assert!(matches!(lab.twin().unwrap().load(&bare), Err(BackendError::IonLost { .. })));
        lab.twin().unwrap().load(&lab.design().unwrap().waveform.unwrap()).unwrap();
    }
}

#[test]
fn standing_voltages_that_hold_no_ion_or_two_are_explained() {
    let mut two = [0.0; 15];
    [two[3], two[11]] = [-5.0; 2];
    for (standing, cause) in [([0.0; 15], "no well"), (two, "design.standing_um")] {
        let error = with_standing("ideal-transport-ilc", &standing, &[]).design().unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains("standing_v"), "{error}");
    }
    with_standing("ideal-transport-ilc", &two, &["design.standing_um=-850"]).design().unwrap();
}
