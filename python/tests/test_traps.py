"""Traps in three dimensions from Python, and grids that NumPy and h5py have written."""

import warnings

import h5py
import iontwin
import numpy as np
import pytest

E_OVER_M = 1.602176634e-19 / (39.96204242 * 1.6605390666e-27)


@pytest.mark.parametrize("name", ["grid.npz", "grid.h5"])
def test_a_quadrupole_from_either_file_has_the_textbook_frequencies(tmp_path, name):
    axes = {"x_um": np.linspace(-9, 9, 7), "y_um": np.linspace(-8, 8, 5), "z_um": np.linspace(-40, 40, 9)}
    x, y, z = np.meshgrid(*axes.values(), indexing="ij")
    arrays = axes | {"RF": (x**2 - y**2) / (2 * 300**2), "caps": (z**2 - (x**2 + y**2) / 2) / 500**2}
    if name.endswith("npz"):
        np.savez(tmp_path / name, **arrays)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file.update(arrays)
    lab = tmp_path / "lab.toml"
    lab.write_text(f"[nominal.trap]\nfields = '{name}'\naxis = 'z'\nrf_amplitude_v = 300\nrf_frequency_mhz = 40\n")
    found = iontwin.modes(lab, {"caps": 2}, report=tmp_path / "modes.html")
    axial = np.sqrt(E_OVER_M * 2 * 2 / 500e-6**2)
    radial = np.sqrt((E_OVER_M * 300 / (2 * np.pi * 40e6 * 300e-6**2)) ** 2 / 2 - axial**2 / 2)
    assert found["modes_mhz"] == pytest.approx(np.array([axial, radial, radial]) / 2e6 / np.pi, rel=1e-6)
    assert found["depth_ev"] is None
    assert "Mathieu" in (tmp_path / "modes.html").read_text()
    iontwin.modes(lab, {"caps": 0.5}, ions=["2*40Ca+", "24Mg+"], report=tmp_path / "crystal.html")
    page = (tmp_path / "crystal.html").read_text()
    assert page.index("<dd>2 × 40Ca+, 24Mg+</dd>") < page.index("RF of 300 V at 40 MHz") < page.index("stable row")
    rows = iontwin.modes(lab, {"caps": [2, 0.5]}, ions=["40Ca+", "40Ca+"], near_um=[0, 0, 1])["rows"]
    assert rows[1]["modes_mhz"][1] == pytest.approx(np.sqrt(3) * axial / 4e6 / np.pi, rel=1e-5)
    with pytest.raises(iontwin.InputError, match="nothing for caps"):
        iontwin.modes(lab, {"cap": 2})


def test_a_split_parts_its_ions_and_has_a_tilt_shim(tmp_path):
    (tmp_path / "split.toml").write_text("kind = 'design'\ndesign.durations_us = []\ndesign.split.distance_um = 400")
    designed = iontwin.Scenario(tmp_path / "split.toml").design()
    np.testing.assert_allclose(designed["predicted"]["crystal"]["position_um"][:, -1], [-200, 200], atol=0.1)
    tilt = designed["tilt_shims"][0]["volts"]
    np.testing.assert_allclose(tilt, -tilt[::-1], atol=1e-9)


def test_a_design_has_shims_and_comes_back_from_ioncontrol(tmp_path):
    slow = {"nominal.awg.sample_period_us": 2.5, "design.wells.0.speed_m_s": 0.1, "design.wells.0.ramp_us": 300}
    its_dac = {"nominal.awg.bits": 16, "nominal.awg.range_v": 10, "nominal.awg.gain": 1}
    scenario = iontwin.Scenario("surface-transport", overrides=slow | its_dac | {"design.max_quanta": 1e3})
    designed = scenario.design()
    push = next(shim for shim in designed["shims"] if shim["name"] == "Ey")
    with warnings.catch_warnings(action="error"):
        iontwin.write_ioncontrol(scenario, tmp_path)
    read = iontwin.read_ioncontrol(
        tmp_path / "solution.txt",
        channel_map=tmp_path / "map.txt",
        shims=tmp_path / "shims.txt",
        gains={"Ey_start": 10},
        route=["start", "end"],
    )
    assert (read["names"], read["sample_period_us"]) == (designed["channel_names"], pytest.approx(2.5))
    codes = np.round(designed["waveform"]["volts"] * 3276.7)
    assert read["volts"] == pytest.approx(codes / 3276.7 + 10 * push["volts"][:, None])
