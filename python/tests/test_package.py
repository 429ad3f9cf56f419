import runpy
import subprocess
import sys
import threading
from pathlib import Path

import iontwin
import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
SMALL = {"ilc.iterations": 2, "scan.times": 50, "scan.detunings": 32}


def rabi_formula(time, detuning, rabi):
    rate = np.hypot(rabi, detuning)
    return 1 - (rabi / rate * np.sin(np.pi * rate * time)) ** 2


def test_a_grid_of_arrays_gives_rabis_constants():
    time, detuning = np.meshgrid(np.linspace(0, 20, 41), np.linspace(4.4, 5.6, 31))
    counts = np.random.default_rng(1).binomial(200, rabi_formula(time, detuning - 5.1, 0.2))
    fit = iontwin.fit_hamiltonian({"t (ns)": 1e3 * time, "detuning_mhz": detuning, "shots": 200, "count0": counts})
    assert fit["verdict"] == "ok"
    assert fit["observable"].dtype == bool and fit["fitted"].shape == (counts.size,)
    assert np.all(np.abs(fit["rabi_mhz"] - 0.2) < 5 * fit["rabi_err_mhz"])
    assert np.all(np.abs(fit["resonance_mhz"] - 5.1) < 5 * fit["resonance_err_mhz"])


def test_a_pulse_and_a_lindbladian_are_fitted():
    detuning = np.linspace(-1, 1, 41)
    line = {"time_us": 1.4, "detuning_mhz": detuning, "shots": 1000, "p0": rabi_formula(1.4, detuning - 0.2, 0.3)}
    assert iontwin.fit_pulse(line)["resonance_mhz"] == pytest.approx([0.2], abs=1e-4)
    [table] = iontwin.Scenario("amplitude-damping").simulate()
    fit = iontwin.fit_lindblad(table)
    expected = np.diag([-0.525, -0.525, -0.35])
    assert np.all(np.abs(fit["bloch_matrix_per_us"] - expected) < 5 * fit["bloch_matrix_err_per_us"])


def test_the_wavefront_is_fitted():
    scenario = iontwin.Scenario("two-beam-positions")
    fit = iontwin.fit_wavefront(scenario.simulate(), beam=scenario)
    assert abs(fit["focus_distance_mm"] + 2.27) < 5 * fit["focus_distance_err_mm"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: iontwin.fit_pulse({"time_us": [1, 2], "shots": 5, "count0": [1, 6]}), "row 2: count0 is 6"),
        (lambda: iontwin.fit_pulse({"time_us": [1, np.inf], "shots": 5, "count0": 1}), "inf is not a finite"),
        (lambda: iontwin.fit_pulse({"time_us": [1, 2], "shots": 5, "count0": [1, 2, 3]}), "differ in length"),
        (lambda: iontwin.fit_lindblad("missing.csv"), "missing.csv"),
        (lambda: iontwin.Scenario("transport-ilc", overrides={"scan.shot": 1}), "no such key"),
        (lambda: iontwin.Scenario("long-transport", overrides={"nominal.awg.range_v": 1}).design(), "voltage limit"),
    ],
)
def test_bad_input_is_an_exception(call, words):
    with pytest.raises(iontwin.InputError, match=words):
        call()


def test_a_design_plays_in_the_twin_within_its_limits():
    scenario = iontwin.Scenario("transport-ilc")
    volts, twin = scenario.design()["waveform"]["volts"], scenario.twin()
    twin.load_waveform(0.2, volts)
    far_off = [{"time_us": 150.0, "detuning_mhz": 5.0, "shots": 1000}]
    assert twin.measure(far_off)["count0"][0] > 980
    with pytest.raises(iontwin.BackendError, match="voltage limit"):
        twin.load_waveform(0.2, 2 * volts)


def test_the_example_controller_learns_once_it_is_filled_in():
    scenario = iontwin.Scenario("ideal-transport-ilc", overrides=SMALL)
    twin, controller = scenario.twin(), runpy.run_path(str(EXAMPLES / "controller.py"))["Controller"]()
    with pytest.raises(NotImplementedError, match="load_waveform"):
        scenario.run(controller)
    controller.load_waveform = twin.load_waveform
    controller.count = lambda setting: twin.measure([setting])["count0"][0]

    def errors(result):
        return [iteration["measured_velocity_rms_m_s"] for iteration in result["iterations"]]

    through_python = scenario.run(controller)
    # The counts are the same. The controller's shots take longer, and lab time weighs the zero's measurements.
    assert errors(through_python) == pytest.approx(errors(scenario.run()), abs=1e-5)
    assert errors(through_python)[-1] < errors(through_python)[0] / 10
    assert not through_python["simulated"]


def test_other_threads_run_during_a_fit():
    [scan] = iontwin.Scenario("hamiltonian-scan").simulate()
    worker = threading.Thread(target=iontwin.fit_hamiltonian, args=(scan,), kwargs={"bootstrap": 200})
    # With no forced switches, this thread runs again only when the other lets go of the GIL.
    usual, turns = sys.getswitchinterval(), 0
    sys.setswitchinterval(1000)
    try:
        worker.start()
        while worker.is_alive():
            worker.join(1e-4)
            turns += 1
    finally:
        sys.setswitchinterval(usual)
    assert turns > 50


def test_a_campaign_and_the_plotting_example_run(tmp_path):
    assert iontwin.Scenario("random-lindbladian").validate(20)["runs"] == 20
    picture = tmp_path / "fit.png"
    done = subprocess.run([sys.executable, EXAMPLES / "plot_fit.py", picture], check=True, capture_output=True)
    assert done.stdout.startswith(b"ok") and picture.read_bytes().startswith(b"\x89PNG")


def test_a_given_waveform_is_checked_before_any_lab_sees_it():
    scenario = iontwin.Scenario("long-transport", overrides={"design.samples": 300})
    volts = scenario.design()["waveform"]["volts"]
    assert scenario.with_waveform(0.2, volts).design()["solver"] == "file"
    for unfit, cause in [(volts[:, ::-1], "design.wells"), (volts[:, :9], "9 samples"), ([[1], [1, 2]], "row of")]:
        with pytest.raises(iontwin.InputError, match=cause):
            scenario.with_waveform(0.2, unfit).run()


def test_a_run_calibrates_a_scenario_and_a_design_has_its_way_back(tmp_path):
    iontwin.Scenario("transport-ilc", overrides={"ilc.goal_m_s": 0.01}).run(out=tmp_path / "run")
    found = iontwin.calibrate(tmp_path / "run", out=tmp_path / "lab.toml")
    assert found["verdict"] == "ok" and (tmp_path / "lab.html").exists()
    design = found["scenario"].design()
    assert design["predicted_velocity_rms_m_s"] < found["scans"][0]["nominal_miss_m_s"] / 5
    assert (design["return_waveform"]["volts"][:, 0] == design["waveform"]["volts"][:, -1]).all()
    with pytest.raises(iontwin.InputError, match="exists"):
        iontwin.calibrate(tmp_path / "run", out=tmp_path / "lab.toml")
