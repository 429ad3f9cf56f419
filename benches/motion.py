"""The errors and the time of `fit_motion`, beside those of SciPy's `least_squares` started from the truth.

pip install . scipy
python benches/motion.py
"""

import time
from typing import Any

import iontwin
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.special import eval_genlaguerre, gammaln

Array = NDArray[Any]
TRIALS = 40
SHOTS = 200
ROWS = 51
LAMB_DICKE = 0.08
SIDEBANDS = [-1, 0, 1]
LEVELS = (0.98, 0.02)


class Thermometer:
    """Three cycles of a thermal ion's flop on each sideband. The couplings are worked out once, outside the timing."""

    def __init__(self, quanta: float) -> None:
        self.levels = np.arange(int(12 * quanta) + 12)
        self.couplings = [self.coupling(order) for order in SIDEBANDS]
        usual = [np.sqrt(self.chances(quanta) @ self.coupling(abs(order)) ** 2) for order in SIDEBANDS]
        self.times = [np.linspace(0, 6 * np.pi / rate, ROWS) for rate in usual]

    def coupling(self, order: int) -> Array:
        lesser, steps = np.maximum(self.levels + min(order, 0), 0), abs(order)
        root = np.exp((gammaln(lesser + 1) - gammaln(lesser + steps + 1) - LAMB_DICKE**2) / 2)
        coupling = root * LAMB_DICKE**steps * eval_genlaguerre(lesser, steps, LAMB_DICKE**2)
        return np.where(self.levels + order < 0, 0, coupling)

    def chances(self, quanta: float) -> Array:
        return np.asarray((quanta / (1 + quanta)) ** self.levels / (1 + quanta))

    def readings(self, values: Array) -> Array:
        quanta, rabi, plus, minus = values
        flops = zip(self.couplings, self.times, strict=True)
        flips = [self.chances(quanta) @ np.sin(np.outer(rabi * own, times) / 2) ** 2 for own, times in flops]
        return np.asarray(plus + (minus - plus) * np.array(flips))

    def scipys(self, counts: Array, truth: Array) -> float:
        bars = np.sqrt(self.readings(truth) * (1 - self.readings(truth)) / SHOTS)
        fit = least_squares(lambda values: ((self.readings(values) - counts / SHOTS) / bars).ravel(), truth)
        return float(fit.x[0])

    def ours(self, counts: Array, _: Array) -> float:
        flops = zip(SIDEBANDS, self.times, counts, strict=True)
        tables = [{"sideband": order, "time_us": times, "shots": SHOTS, "count0": own} for order, times, own in flops]
        return float(iontwin.fit_motion(tables, lamb_dicke=LAMB_DICKE)["mean_quanta"])


def compare(quanta: float) -> None:
    thermometer, random, truth = Thermometer(quanta), np.random.default_rng(1), np.array([quanta, 1.0, *LEVELS])
    trials = [random.binomial(SHOTS, thermometer.readings(truth)) for _ in range(TRIALS)]
    for name, fit in [("ours", thermometer.ours), ("SciPy", thermometer.scipys)]:
        began = time.perf_counter()
        misses = [fit(counts, truth) - quanta for counts in trials]
        each = 1e3 * (time.perf_counter() - began) / TRIALS
        print(f"{quanta} quanta, {name}: an RMS error of {np.sqrt(np.mean(np.square(misses))):.3g}, in {each:.1f} ms")


if __name__ == "__main__":
    for mean_quanta in [0.05, 1, 20, 300]:
        compare(mean_quanta)
