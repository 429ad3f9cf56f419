//! Lines, echoes and thermometry: traces that were made outside the twin, and measured ones.

use crate::path;
use iontwin::{DecayOptions, Measurements, MotionFit, MotionOptions, RabiFit, RabiOptions, ReadOptions};
use iontwin::{fit_decay, fit_motion, fit_rabi, read_measurements};

fn read(name: &str, constants: &[(&str, &str)]) -> Measurements {
    let mut options = ReadOptions::default();
    options.constants = constants.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    read_measurements(&path(&format!("{name}.csv")), &options).unwrap().0
}

fn rabi(name: &str, lamb_dicke: Option<f64>) -> RabiFit {
    let mut options = RabiOptions::default();
    options.lamb_dicke = lamb_dicke;
    fit_rabi(&[read(name, &[])], &options)
}

/// The value is within three error bars of one that is itself known to `doubt`.
#[track_caller]
fn agrees(value: Option<f64>, err: Option<f64>, expected: f64, doubt: f64) {
    println!("{value:?} ± {err:?}, for {expected}");
    assert!(
        value.zip(err).is_some_and(|(value, err)| (value - expected).abs() < 3.0 * err.hypot(doubt)),
        "{value:?} ± {err:?} is not {expected}"
    );
}

#[test]
#[ignore = "needs the reference data"]
fn lines_of_any_shape_give_their_centres_and_no_false_rabi_frequency() {
    for (name, centre, true_rabi) in [
        ("line-with-neighbour", -0.0022, Some(0.0107)),
        ("lorentzian-line", 0.0120, Some(0.0180)),
        ("gaussian-line", -0.0004, Some(0.0175)),
        ("long-probe-line", -0.0110, None),
        ("false-double-pass", 0.0175, None),
    ] {
        let fit = rabi(&format!("cases/traces/{name}"), None);
        agrees(fit.resonance_mhz, fit.resonance_err_mhz, centre, 5e-5);
        assert!(fit.lines[0].width_mhz.is_some() && !fit.assessment.reason.contains("--detuning-factor"), "{name}");
        if let (Some(expected), Some(_)) = (true_rabi, fit.rabi_mhz) {
            agrees(fit.rabi_mhz, fit.rabi_err_mhz, expected, 5e-5);
        }
    }
    let both = rabi("cases/traces/line-with-neighbour", None);
    assert!(both.lines.len() == 2 && both.rabi_mhz.is_some(), "{both:?}");
    agrees(Some(both.lines[1].centre_mhz), Some(both.lines[1].centre_err_mhz), -0.0426, 5e-5);
    let narrow = rabi("measured/magnesium-narrow-line", None);
    agrees(narrow.resonance_mhz, narrow.resonance_err_mhz, 1780.8458, 3e-4);
    assert!(
        narrow.resonance_err_mhz.unwrap() < 2e-3 && narrow.signal_levels[0].iter().all(|&photons| photons > -0.5),
        "{narrow:?}"
    );
    let barium = rabi("measured/barium-line", None);
    agrees(barium.resonance_mhz, barium.resonance_err_mhz, 113.209, 4e-3);
    agrees(barium.rabi_mhz, barium.rabi_err_mhz, 0.413, 0.0);
}

#[test]
#[ignore = "needs the reference data"]
fn late_warm_and_detuned_flops_give_their_values_or_their_caveat() {
    let late = rabi("cases/traces/flop-with-dead-time", None);
    agrees(late.rabi_mhz, late.rabi_err_mhz, 0.1267, 5e-5);
    agrees(late.delay_us, late.delay_err_us, 0.4 * 0.5 / 0.1267, 0.1);
    assert!(
        rabi("cases/traces/off-resonant-flop", None)
            .assessment
            .warnings
            .iter()
            .any(|warning| warning.contains("as low as 0.024"))
    );
    let warm = rabi("measured/motion/ca40-doppler-cooled-flop", Some(0.07));
    agrees(warm.bare_rabi_mhz, warm.bare_rabi_err_mhz, 0.415, 0.002);
    agrees(warm.mean_quanta, warm.mean_quanta_err, 36.0, 2.0);
    agrees(warm.delay_us, warm.delay_err_us, 0.29, 0.02);
    let heated = rabi("measured/motion/ca40-carrier-flop-after-1000us", Some(0.1195));
    agrees(heated.best_transfer_us, heated.best_transfer_err_us, 23.7, 0.3);
    let sideband = rabi("measured/motion/ca40-blue-sideband-flop", Some(0.07));
    assert!(sideband.assessment.warnings.iter().any(|warning| warning.contains("iontwin fit motion")), "{sideband:?}");
}

#[test]
#[ignore = "needs the reference data"]
fn decays_of_any_envelope_have_error_bars_that_reach_the_truth() {
    let decay = |name: &str, options: &DecayOptions| fit_decay(&[read(name, &[])], options);
    for (name, t2) in [
        ("echo-with-false-fringes", 18_600.0),
        ("t2-extrapolated", 12_538.0),
        ("ramsey-mains", 14_505.0),
        ("ramsey-quarter-fringe", 30.0),
    ] {
        let fit = decay(&format!("cases/traces/{name}"), &Default::default());
        agrees(fit.t2_us, fit.t2_err_us, t2, 0.0);
    }
    let echo = decay("cases/traces/echo-with-false-fringes", &Default::default());
    agrees(echo.exponent, echo.exponent_err, 3.1, 0.05);
    assert_eq!(echo.frequency_mhz, None);
    let mut as_an_echo = DecayOptions::default();
    as_an_echo.is_an_echo = true;
    let told = decay("cases/traces/echo-with-false-fringes", &as_an_echo);
    agrees(told.t2_us, told.t2_err_us, 18_600.0, 0.0);
    assert!(told.t2_err_us.unwrap() < 0.1 * 18_600.0);
    let scan = decay("cases/traces/ramsey-frequency-scan", &Default::default());
    agrees(scan.resonance_mhz, scan.resonance_err_mhz, 0.000854, 0.0);
    let mut options = DecayOptions::default();
    options.decays_to = Some(1.0);
    let short = decay("cases/traces/short-t1", &options);
    agrees(short.t1_us, short.t1_err_us, 869_000.0, 0.0);
    let measured = decay("measured/motion/ca40-ramsey", &Default::default());
    agrees(measured.frequency_mhz, measured.frequency_err_mhz, 992.6e-6, 4.5e-6);
}

#[test]
#[ignore = "needs the reference data"]
fn measured_sidebands_and_carriers_give_their_quanta_and_heating_rates() {
    let of = |name: &str, constant: (&str, &str)| read(&format!("measured/motion/ca40-{name}"), &[constant]);
    let fit = |tables: &[Measurements], eta: f64| -> MotionFit { fit_motion(tables, &MotionOptions::new(eta)) };
    let cold = fit(&["red", "blue"].map(|side| of(&format!("{side}-sideband-flop"), ("sideband", side))), 0.07);
    agrees(cold.mean_quanta, cold.mean_quanta_err, 0.044, 0.0);
    agrees(cold.sideband_rabi_mhz, cold.sideband_rabi_err_mhz, 1.869e-3, 7e-6);
    let warm = fit(&[of("doppler-cooled-flop", ("sideband", "carrier"))], 0.07);
    agrees(warm.mean_quanta, warm.mean_quanta_err, 36.0, 0.0);
    let lines = fit(&[of("heating-red-blue-lines", ("time_us", "600"))], 0.07);
    agrees(lines.heating_quanta_per_s, lines.heating_quanta_err_per_s, 29.0, 5.0);
    agrees(lines.mean_quanta, lines.mean_quanta_err, 0.14, 0.03);
    let waits = ["0", "200", "400", "600", "800", "1000"];
    let carriers = fit(&waits.map(|wait| of(&format!("carrier-flop-after-{wait}us"), ("wait_us", wait))), 0.1195);
    agrees(carriers.heating_quanta_per_s, carriers.heating_quanta_err_per_s, 13e3, 1.2e3);
    agrees(carriers.mean_quanta, carriers.mean_quanta_err, 8.9, 0.6);
    for (wait, on_the_line) in waits.into_iter().zip([8.9, 11.5, 14.1, 16.7, 19.3, 21.9]) {
        let alone = fit(&[of(&format!("carrier-flop-after-{wait}us"), ("wait_us", wait))], 0.1195);
        agrees(alone.mean_quanta, alone.mean_quanta_err, on_the_line, 0.6);
    }
}
