"""Each HDF5 implementation, and h5py, reads what the others write.

IONTWIN_COMMANDS lists the `iontwin` binaries to try, as PATH would: one built with `libhdf5`, and one without.
"""

import itertools
import json
import os
import shutil
import subprocess
from pathlib import Path

import h5py
import jsonschema
import numpy as np
import pytest
import tomllib

ROOT = Path(__file__).parent.parent.parent
COMMANDS = os.environ.get("IONTWIN_COMMANDS", shutil.which("iontwin") or "iontwin").split(os.pathsep)
SMALL = ["transport-gate", "--set=ilc.iterations=1", "--set=nominal.detector.photons.keep_counts=true"]


def run(command, *arguments):
    done = subprocess.run([command, *map(str, arguments), "--json"], capture_output=True, text=True)
    assert done.returncode in (0, 1), done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(("writer", "reader"), list(itertools.product(COMMANDS, repeat=2)))
def test_a_run_is_read_by_h5py_and_replayed_by_either(writer, reader, tmp_path):
    result = run(writer, "run", *SMALL, "--seed=3", "--out", tmp_path)
    with h5py.File(tmp_path / "run.h5") as file:
        assert file.attrs["format"] in ("iontwin run", b"iontwin run")
        assert (file.attrs["format_version"], file.attrs["seed"]) == (1, 3)
        assert tomllib.loads(file["scenario"].asstr()[()])["ilc"]["iterations"] == 1
        assert sum(scan["shots"][:].sum() for scan in file["scans"].values()) == result["shots"]
        scan = file["scans/002"]
        assert scan["waveform"][()] == 1
        assert np.array_equal(scan["photon_counts"][:, 8:].sum(axis=1), scan["count0"][:])
        assert list(file["result/iterations/001/fit/rabi_mhz"]) == result["iterations"][1]["fit"]["rabi_mhz"]
        learned = np.loadtxt(tmp_path / "waveform.csv", delimiter=",", skiprows=1)
        # Waveform 1 rests the ion, to measure the zero of detuning.
        assert np.array_equal(file["waveforms/002/volts"], learned[:, 1:])
    again = run(reader, "run", *SMALL, "--seed=3", "--out", tmp_path / "again", f"--backend=replay:{tmp_path}/run.h5")
    assert again["iterations"][1]["fit"] == result["iterations"][1]["fit"]


@pytest.mark.parametrize("reader", COMMANDS)
def test_what_h5py_writes_is_read(reader, tmp_path):
    run(reader, "simulate", "depolarisation", "--out", tmp_path / "clean.csv")
    table = np.genfromtxt(tmp_path / "clean.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    with h5py.File(tmp_path / "theirs.h5", "w") as file:
        file.create_dataset("time_us", data=table["time_us"], compression="gzip")
        file["prep"] = table["prep"].astype("S2")
        file.create_dataset("basis", data=list(map(str, table["basis"])), dtype=h5py.string_dtype())
        file["shots"], file["count0"] = table["shots"].astype(">u2"), table["count0"].astype("f4")
    fits = [run(reader, "fit", "lindblad", tmp_path / name) for name in ("clean.csv", "theirs.h5")]
    assert fits[0] == fits[1]


def test_the_built_in_scenarios_meet_the_published_schema():
    schema = json.loads((ROOT / "docs/scenario.schema.json").read_text())
    scenarios = [tomllib.loads(path.read_text()) for path in (ROOT / "scenarios/builtin").glob("*.toml")]
    assert scenarios
    for scenario in scenarios:
        jsonschema.validate(scenario, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"kind": "ilc", "nominal": {"beam": {"waist_um": -1}}}, schema)
