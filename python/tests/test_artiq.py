"""The examples for ARTIQ, which is not on PyPI, against stand-ins for the little of it that they use."""

import inspect
import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import iontwin
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


class Ended(Exception):
    pass


class Scheduler:
    """Has a more urgent experiment before every third batch, which uses the AWG; and may end this one."""

    rid = 7

    def __init__(self, lab, pauses_left):
        self.lab, self.pauses_left, self.checks = lab, pauses_left, 0

    def check_pause(self):
        self.checks += 1
        return self.checks % 3 == 0

    def pause(self):
        self.lab.has_waveform = False
        self.pauses_left -= 1
        if self.pauses_left == 0:
            raise Ended


@pytest.fixture
def experiment(monkeypatch):
    names = dict.fromkeys(["BooleanValue", "StringValue", "TFloat", "TInt32"]) | {"TerminationRequested": Ended}
    monkeypatch.setitem(
        sys.modules, "artiq.experiment", SimpleNamespace(EnvExperiment=object, kernel=lambda f: f, **names)
    )
    twin = iontwin.Scenario("transport-ilc").twin()

    class FilledIn(runpy.run_path(str(EXAMPLES / "artiq_experiment.py"))["LearnTransport"]):
        def __init__(self, folder, resume, pauses):
            self.scenario, self.folder, self.resume = "transport-ilc", str(folder), resume
            self.core, self.scheduler, self.datasets = None, Scheduler(self, pauses), {}

        def set_dataset(self, name, value, broadcast):
            self.datasets[name] = value

        def upload(self, sample_period_us, volts):
            twin.load_waveform(sample_period_us, volts)
            self.has_waveform = True

        def count(self, start_us, time_us, detuning_mhz, shots):
            assert self.has_waveform and sum(self.shots) * 5e-3 <= 5.0
            setting = {"start_us": start_us, "time_us": time_us, "detuning_mhz": detuning_mhz, "shots": shots}
            return twin.measure([setting])["count0"][0]

    return FilledIn


def test_the_experiment_gives_way_resumes_and_stores_datasets(experiment, tmp_path):
    first = experiment(tmp_path, resume=False, pauses=4)
    first.run()
    assert first.shots_taken > 0 and "iontwin.verdict" not in first.datasets
    second = experiment(tmp_path, resume=True, pauses=-1)
    second.run()
    assert second.datasets["iontwin.verdict"] == "ok" and second.datasets["iontwin.velocity_rms_m_s"][-1] < 0.003
    assert second.datasets["iontwin.waveform.volts"].shape[0] == 15 and (tmp_path / "return.csv").exists()
    assert first.shots_taken + second.shots_taken == json.loads((tmp_path / "result.json").read_text())["shots"]


def test_the_controller_answers_a_ping_and_sipyco_can_name_its_annotations():
    controller = runpy.run_path(str(EXAMPLES / "controller.py"))["Controller"]()
    assert controller.ping() is True
    for _, method in inspect.getmembers(controller, inspect.ismethod):
        assert all(annotation.__name__ for annotation in inspect.getfullargspec(method).annotations.values())
