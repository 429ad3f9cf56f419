"""The complete experiment, through whole learning runs on a simulated crate."""

import io
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import iontwin
import numpy as np
import pytest
from simulated_artiq import Crate

EXAMPLE = Path(__file__).parents[1] / "examples" / "artiq_fastino.py"
OTHER_LAB = {
    "nominal.awg.interpolate": True,
    "nominal.awg.outputs": [31 - 2 * channel for channel in range(15)],
    "nominal.awg.gain": -1.5,
    "nominal.awg.offset_v": 0.25,
    "nominal.filter.corner_mhz": 0.2,
    "nominal.faults.prepared_is_dark": True,
}


def experiment_in(crate, monkeypatch, arguments):
    monkeypatch.setitem(sys.modules, "artiq.experiment", crate.language())
    devices, checks = crate.devices(), iter(range(10**6))
    # Before every fifth batch another experiment runs, and restarts the core device.
    pause = crate.recordings.clear
    devices["scheduler"] = SimpleNamespace(rid=1, check_pause=lambda: next(checks) % 5 == 4, pause=pause)

    class FilledIn(runpy.run_path(str(EXAMPLE))["LearnFastinoTransport"]):
        datasets = {}
        get_device = staticmethod(devices.get)

        def setattr_device(self, name):
            setattr(self, name, devices[name])

        def setattr_argument(self, name, default, tooltip):
            setattr(self, name, arguments.get(name, default))

        def set_dataset(self, name, value, broadcast):
            self.datasets[name] = value

        def cool(self):
            crate.event("cooling")
            # No multiple of a frame, and another in each shot.
            crate.delay(1_000_003 + 37 * (crate.shots % 11))

        def prepare(self):
            crate.delay(20_000)
            crate.ready_at = crate.cursor

    experiment = FilledIn()
    experiment.build()
    return experiment


@pytest.mark.parametrize("keys, passes", [({}, 2), (OTHER_LAB, -1)])
def test_a_transport_is_learned_through_the_timeline(keys, passes, tmp_path, monkeypatch):
    scenario = iontwin.Scenario("fastino-transport", overrides=keys)
    (tmp_path / "lab.toml").write_text(scenario.text, encoding="utf-8")
    outputs = keys.get("nominal.awg.outputs", range(15))
    wiring = [(output, keys.get("nominal.awg.gain", 1), keys.get("nominal.awg.offset_v", 0)) for output in outputs]
    crate = Crate(scenario.twin(), wiring, 211.5e6, passes, keys.get("nominal.faults.prepared_is_dark", False))
    arguments = {"scenario": str(tmp_path / "lab.toml"), "folder": str(tmp_path / "run")}
    experiment = experiment_in(crate, monkeypatch, arguments | {"resonance": 211.5e6, "passes": passes})
    # A pipe on Windows cannot take every character.
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    experiment.run()

    stored = experiment.datasets
    assert stored["iontwin.verdict"] == "ok", stored["iontwin.reason"]
    errors = stored["iontwin.velocity_rms_m_s"]
    assert min(errors) < 0.002 < errors[0] / 2
    assert crate.shots == stored["iontwin.shots"] and len(crate.latencies) == 1
    assert (crate.hold, crate.continuous, crate.rate) == (0, 0, 1)
    assert np.allclose(crate.recordings["iontwin"].volts, stored["iontwin.waveform.volts"], atol=3e-4)


def test_python_exports_what_the_command_writes_and_scans_a_shim(tmp_path):
    scenario = iontwin.Scenario("fastino-transport")
    export = scenario.export(tmp_path)
    assert np.array_equal(np.loadtxt(tmp_path / "codes.csv", delimiter=",", skiprows=1).T, export["codes"])
    assert np.array_equal(export["codes"], np.round(3276.8 * export["volts"]) + 32768)
    assert np.array_equal(export["home"]["codes"][:, -1], export["codes"][:, 0]) and export["splines"] is None
    once, twice = (scenario.export(waveform=export["volts"], shims={"Ez": field})["volts"] for field in (8, 16))
    assert np.abs(once - export["volts"]).max() > 5e-3
    assert np.abs(twice - 2 * once + export["volts"]).max() < 3e-3
    with pytest.raises(iontwin.InputError, match="outside its voltage limit"):
        scenario.dac().codes(3.136, 5 * export["volts"])


def test_a_spline_device_gives_its_knots():
    export = iontwin.Scenario("long-transport", overrides={"nominal.awg.device": "pdq"}).export()
    assert len(export["splines"]) == 15 and export["tick_us"] == 0.02
    for knots, codes in zip(export["splines"], export["codes"], strict=True):
        assert np.array_equal(knots[1:, 0], np.cumsum(knots[:-1, 1])) and knots[0, 2] == codes[0]
