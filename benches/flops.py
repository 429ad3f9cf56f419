"""The errors of `fit_rabi` and `fit_decay`, beside those of SciPy's `curve_fit` started from the truth.

pip install . scipy
python benches/flops.py
"""

import warnings
from collections.abc import Callable
from typing import Any

import iontwin
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import curve_fit

Array = NDArray[Any]
Model = Callable[..., Array]
TRACES = 300
SHOTS = 100
ROWS = 81


def oscillation(time: Array, frequency: float, rate: float, size: float, level: float, phase: float = 0) -> Array:
    return np.asarray(level + size * np.exp(-rate * time) * np.cos(2 * np.pi * frequency * time + phase))


def relaxation(time: Array, rate: float, size: float, level: float) -> Array:
    return np.asarray(level + size * np.exp(-rate * time))


def compare(name: str, model: Model, truth: list[float], ours: Callable[[dict[str, Any]], list[float]]) -> None:
    """Prints the RMS errors of the model's first parameters, as ours over SciPy's. It fits as many as `truth` has."""
    times, random = np.linspace(0, 1, ROWS), np.random.default_rng(1)
    misses = []
    for _ in range(TRACES):
        counts = random.binomial(SHOTS, model(times, *truth))
        found = ours({"time_us": times, "shots": SHOTS, "count0": counts})
        theirs = curve_fit(model, times, counts / SHOTS, p0=truth, maxfev=100_000)[0]
        misses.append([np.subtract(values, truth[: len(found)]) for values in (found, theirs[: len(found)])])
    own, peer = np.sqrt(np.mean(np.square(misses), axis=0))
    print(f"{name}: {np.round(own / peer, 2)}")


def flop(table: dict[str, Any]) -> list[float]:
    fit = iontwin.fit_rabi(table)
    return [fit["rabi_mhz"], fit["decay_per_us"]]


def fringes(table: dict[str, Any]) -> list[float]:
    fit = iontwin.fit_decay({**table, "prep": "x+", "basis": "x"})
    return [fit["frequency_mhz"], 1 / fit["t2_us"]]


def t1(table: dict[str, Any]) -> list[float]:
    return [1 / iontwin.fit_decay({**table, "prep": "z-"})["t1_us"]]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for peer, phase in [("SciPy fits the phase", [0.0]), ("SciPy is told the phase", [])]:
        print(peer)
        for cycles, rate in [(0.6, 0.1), (2, 0.3), (5, 1), (15, 3)]:
            compare(f"{cycles} cycles of a flop: Ω, decay", oscillation, [cycles, rate, 0.485, 0.505, *phase], flop)
        for cycles, rate in [(3, 1.5), (12, 3)]:
            compare(f"{cycles} fringes: frequency, 1/T2", oscillation, [cycles, rate, 0.485, 0.505, *phase], fringes)
    compare("1/T1", relaxation, [4, -0.97, 0.99], t1)
