"""Flops and decays from Python, and files that NumPy and h5py have written."""

import json

import h5py
import iontwin
import numpy as np
import pytest

TIMES, DETUNINGS = np.linspace(0, 12, 25), np.linspace(-0.5, 0.5, 15)


def flipped(rabi=0.2, resonance=0.05):
    rate = np.hypot(rabi, DETUNINGS[:, None] - resonance)
    return np.random.default_rng(1).binomial(200, 0.01 + 0.98 * (rabi / rate * np.sin(np.pi * rate * TIMES)) ** 2)


def check(fit, rabi=0.2):
    assert fit["verdict"] == "ok"
    assert (fit["rabi_mhz"], fit["resonance_mhz"]) == pytest.approx((rabi, 0.05), abs=0.002)


def test_tables_give_a_rabi_frequency_and_a_decay_time():
    check(iontwin.fit_rabi({"time_us": TIMES, "detuning_mhz": DETUNINGS[:, None], "shots": 200, "count1": flipped()}))
    counts = np.random.default_rng(2).binomial(500, 0.98 - 0.96 * np.exp(-TIMES / 4))
    t1 = {"time_us": TIMES, "prep": "z-", "shots": 500, "count0": counts}
    fit = iontwin.fit_decay([t1, t1])
    assert fit["t1_us"] == pytest.approx(4, rel=0.1)
    assert fit["t2_us"] is None
    assert np.isnan(iontwin.fit_hamiltonian(t1)["rabi_mhz"]).all()


def test_numpy_files_are_read(tmp_path):
    np.savez_compressed(
        tmp_path / "iq.npz",
        time_us=TIMES.astype(np.float32),
        detuning_mhz=DETUNINGS,
        signal=np.asfortranarray((3 + flipped() / 200) * np.exp(2j)),
        notes=np.array({"by": "pickle"}),
    )
    check(iontwin.fit_rabi(tmp_path / "iq.npz"))
    np.save(
        tmp_path / "rows.npy", np.stack([a.ravel() for a in [*np.meshgrid(TIMES, DETUNINGS / 2 + 80), flipped()]], 1)
    )
    columns = {"time_us": "1", "detuning_mhz": "2", "count1": "3"}
    table = iontwin.read_measurements(
        tmp_path / "rows.npy", columns=columns, constants={"shots": 200}, carrier_mhz=80, detuning_factor=2
    )
    check(iontwin.fit_rabi(table))


def test_sidebands_give_the_quanta_the_heating_rate_and_the_field_noise():
    times, levels = np.linspace(0, 300, 41), np.arange(80)[:, None]

    def flop(quanta, order):
        # In the Lamb-Dicke regime a sideband's Ω goes as the root of the upper level.
        chances = (quanta / (1 + quanta)) ** levels / (1 + quanta)
        flips = np.sin(0.03 * np.sqrt(levels + (order > 0)) * times) ** 2
        return {"time_us": times, "shots": 1000, "count1": np.round(1000 * (chances * flips).sum(axis=0))}

    tables = [flop(quanta, order) for quanta in (0.1, 1.1) for order in (-1, 1)]
    labels = {"sidebands": ["red", 1] * 2, "waits_us": [0, 0, 1e4, 1e4]}
    fit = iontwin.fit_motion(tables, lamb_dicke=0.02, ion="40Ca+", mode_mhz=1.0, **labels)
    assert (fit["mean_quanta"], fit["heating_quanta_per_s"]) == pytest.approx((0.1, 100), rel=0.03)
    assert fit["field_noise_v2_per_m2_hz"] / fit["heating_quanta_per_s"] == pytest.approx(6.85e-15, rel=2e-3, abs=0)
    with pytest.raises(iontwin.InputError, match="is no sideband"):
        iontwin.fit_motion(tables[0], lamb_dicke=0.02, sidebands=["green"])


def axis(name, unit, scale):
    return {"param": {"fqn": f"lab.Flop.{name}", "spec": {"unit": unit, "scale": scale}}}


def test_ndscans_lone_point_has_a_subscan_whose_signal_goes_by_its_path(tmp_path):
    channels = {
        "mon_p": {"path": "mon/p"},
        "ro_p": {"path": "ro/p"},
        "p_err": {"path": "ro/p_err", "display_hints": {"error_bar_for": "ro/p"}},
    }
    datasets = {
        "ndscan_schema_revision": 2,
        "axes": "[]",
        "point.scan_spec": json.dumps({"axes": [axis("t_after_start", "us", 1e-6)], "channels": channels}),
        "point.scan_axis_0": 1e-6 * TIMES,
        "point.scan_channel_mon_p": np.ones_like(TIMES),
        "point.scan_channel_ro_p": np.sin(np.pi * 0.2 * TIMES) ** 2,
        "point.scan_channel_p_err": np.full_like(TIMES, 0.02),
    }
    with h5py.File(tmp_path / "result.h5", "w") as file:
        for name, value in datasets.items():
            file[f"datasets/ndscan.rid_7.{name}"] = value
    fit = iontwin.fit_rabi(iontwin.read_measurements(tmp_path / "result.h5"))
    assert fit["rabi_mhz"] == pytest.approx(0.2, abs=0.002)


def test_ndscans_subscans_are_read_and_its_scans_go_by_their_whole_prefix(tmp_path):
    path = tmp_path / "result.h5"
    with h5py.File(path, "w") as file:
        for prefix, rabi in [("rabi.", 0.3), ("slow_rabi.", 0.2)]:
            spec = json.dumps({"axes": [axis("duration", "us", 1e-6)], "channels": {"p": {}}})
            datasets = {
                "ndscan_schema_revision": 2,
                "axes": json.dumps([axis("detuning", "kHz", 1e3)]),
                "points.axis_0": 1e6 * DETUNINGS,
                "points.channel_flop_axis_0": np.tile(1e-6 * TIMES, (15, 1)),
                "points.channel_flop_channel_p": flipped(rabi) / 200,
                "points.channel_flop_spec": [spec] * 15,
            }
            for name, value in datasets.items():
                file[f"datasets/{prefix}{name}"] = value

    def fit(source, **flags):
        return iontwin.fit_rabi(iontwin.read_measurements(path, columns={"p1": source}, shots=200, **flags))

    check(fit("slow_rabi.points.channel_flop_channel_p"))
    check(fit("p", scan="rabi"), rabi=0.3)
    check(fit("flop_channel_p", scan=1))
    with pytest.raises(iontwin.InputError, match="1 for `slow_rabi`"):
        fit("p")
