import os
import re
import signal
import threading
from pathlib import Path

import iontwin
import numpy as np
import pytest

TUTORIAL = Path(__file__).parents[2] / "docs/tutorial.md"


def test_a_dictionary_is_the_same_scenario_as_its_file(tmp_path):
    (tmp_path / "s.toml").write_text(
        'kind = "design"\nnominal.awg.range_v = 8\n[[design.wells]]\nfrom_um = -100\nto_um = 50.5\nspeed_m_s = 2\n'
    )
    well = {"from_um": np.int64(-100), "to_um": np.float64(50.5), "speed_m_s": 2}
    keys = {"kind": "design", "nominal": {"awg": {"range_v": 8}}, "design": {"wells": [well]}}
    given, read = (iontwin.Scenario(source).design()["waveform"]["volts"] for source in (keys, tmp_path / "s.toml"))
    assert np.array_equal(given, read)
    with pytest.raises(iontwin.InputError, match="range_w"):
        iontwin.Scenario({"kind": "design", "nominal": {"awg": {"range_w": 8}}})


def test_design_plays_a_given_waveform():
    scenario = iontwin.Scenario("long-transport")
    designed = scenario.design()["waveform"]
    # A well's frequency goes as the root of its voltages.
    stiffer = scenario.design(1.02 * designed["volts"])
    assert stiffer["metrics"]["frequency_error"] == pytest.approx(np.sqrt(1.02) - 1, abs=1e-3)
    assert np.allclose(scenario.design(designed)["waveform"]["volts"], designed["volts"])
    with pytest.raises(iontwin.InputError):
        scenario.design(10 * designed["volts"])


def test_ctrl_c_stops_a_campaign_that_would_take_days_and_the_next_call_works():
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        iontwin.Scenario("hamiltonian-scan").validate(10_000_000)
    assert iontwin.Scenario("rabi-flop").run()["verdict"] == "ok"


def test_a_result_shows_its_report_and_is_still_a_dictionary(tmp_path):
    [table] = iontwin.Scenario("rabi-flop").simulate()
    fit = iontwin.fit_rabi(table)
    assert isinstance(fit, dict) and "The Rabi frequency from" in fit._repr_html_()
    fit.write_report(tmp_path / "report.html")
    assert list((tmp_path / "figures").glob("*.svg"))


def test_the_tutorial_runs(tmp_path, monkeypatch):
    blocks = dict(re.findall(r"```(toml|python)\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), flags=re.S))
    monkeypatch.chdir(tmp_path)
    Path("chip.toml").write_text(blocks["toml"], encoding="utf-8")
    names = {}
    exec(blocks["python"], names)
    assert names["volts"].shape[0] == 16 and names["calibration"]["verdict"] == "ok"
    first, *_, last = (iteration["true_velocity_rms_m_s"] for iteration in names["result"]["iterations"])
    assert first == pytest.approx(0.046, abs=0.001) and last < 0.004
