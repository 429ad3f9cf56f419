"""Draw docs/shots.png: the true error of a velocity against the shots spent, by each method, in one ideal lab.

pip install numpy scipy matplotlib
python benches/shots.py target/release/iontwin
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.interpolate import BSpline

Array = NDArray[Any]
TAU = 2 * np.pi
RUNS = 12
# Setting them holds the keys that the scenario's campaign would draw.
LAB = ["passage.wobble_m_s=0.1", "nominal.beam.peak_rabi_mhz=0.3", "gates=[]"]
METHODS = {
    "short pulses, 31 x 41": (
        ["scan.method=pulse", "scan.times=31", "scan.detunings=41"],
        "scan.shots",
        [30, 200, 1500],
    ),
    "shut-off grid, 80 x 64": (["scan.times=80", "scan.detunings=64"], "scan.shots", [2, 10, 60, 400]),
    "planner": ([], "scan.budget_shots", [4000, 10_000, 30_000, 100_000, 400_000]),
}
# That lab: the peak Ω in rad/µs, its 1/e half-width in µs, and the mm/s that shift the resonance by 1 rad/µs.
PEAK, HALF_WIDTH, SPEED_PER_RADIAN = TAU * 0.3, 17.6, 164.2
KNOT_SPACING = 0.4 * HALF_WIDTH


def campaign(command: str, keys: list[str]) -> tuple[float, float]:
    """The mean shots, and the RMS error in mm/s."""
    flags = [word for key in LAB + keys for word in ("--set", key)]
    arguments = [command, "validate", "hamiltonian-scan", "--runs", str(RUNS), "--json", *flags]
    result = json.loads(subprocess.run(arguments, capture_output=True, check=False).stdout)
    velocity = next(quantity for quantity in result["quantities"] if quantity["name"] == "velocity_m_s")
    return result["metrics"]["shots"]["mean"], 1e3 * velocity["rms_error"]


def basis(times: Array) -> Array:
    """Cubic B-splines over the beam and its wings, along a new last axis."""
    knots = KNOT_SPACING * np.arange(-8.5, 9)
    values: Array = BSpline(knots, np.eye(len(knots) - 4), 3)(times)
    return values


def turned(vectors: Array, angles: Array) -> Array:
    """Rodrigues's rotation of each vector."""
    size = np.linalg.norm(angles, axis=-1, keepdims=True)
    axis = angles / size
    along = axis * np.sum(axis * vectors, axis=-1, keepdims=True)
    result: Array = along + (vectors - along) * np.cos(size) + np.cross(axis, vectors) * np.sin(size)
    return result


def scores(count: int, steps: int = 150) -> Array:
    """For random windows, the slopes of P(+1) by every spline weight, over the noise of one shot."""
    random = np.random.default_rng(1)
    start, stop = np.sort(random.uniform(-5.5, 5.5, (2, count)) * KNOT_SPACING, axis=0)
    step = (stop - start) / steps
    times = start + step * (np.arange(steps)[:, None] + 0.5)
    detuning = np.broadcast_to(PEAK * random.uniform(-1.2, 1.2, count) ** 3, times.shape)
    halves = np.stack([PEAK * np.exp(-((times / HALF_WIDTH) ** 2)), 0 * times, detuning], axis=-1) * step[:, None] / 2
    pole = np.tile([0.0, 0.0, 1.0], (count, 1))
    state, middles = pole, []
    for half in halves:
        middles.append(turned(state, half))
        state = turned(middles[-1], half)
    axis, slopes = pole, np.zeros((count, 2, basis(start).shape[1]))
    for half, middle, time in zip(halves[::-1], middles[::-1], times[::-1], strict=True):
        axis = turned(axis, -half)
        slopes += (np.cross(middle, axis)[:, [0, 2]] * step[:, None] / 2)[:, :, None] * basis(time)[:, None, :]
        axis = turned(axis, -half)
    noise = np.sqrt((1 - state[:, 2] ** 2) / 4 + 1e-6)
    result: Array = slopes.reshape(count, -1) / noise[:, None]
    return result


def bound() -> float:
    """The least RMS error, in mm/s, that one shot could give if the best shares of all windows were known.

    The shares minimise tr(W F⁻¹), with W the mean square of the basis in the beam. Each round multiplies a share by
    √(gᵀ F⁻¹ W F⁻¹ g), with g its window's score.
    """
    all_scores = scores(20_000)
    in_the_beam = basis(HALF_WIDTH * np.sqrt(np.log(5)) * np.linspace(-1, 1, 200))
    aim = np.kron(np.diag([0.0, 1.0]), in_the_beam.T @ in_the_beam / len(in_the_beam))
    shares = np.full(len(all_scores), 1 / len(all_scores))
    for _ in range(300):
        covariance = np.linalg.inv(all_scores.T @ (shares[:, None] * all_scores) + 1e-9 * np.eye(len(aim)))
        shares *= np.sqrt(np.sum((all_scores @ (covariance @ aim @ covariance)) * all_scores, axis=1).clip(0))
        shares /= shares.sum()
    return SPEED_PER_RADIAN * float(np.sqrt(np.trace(aim @ covariance)))


def main(command: str) -> None:
    """Runs the campaigns, prints their figures and draws them."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for (label, (keys, varied, values)), colour in zip(METHODS.items(), ["#009e73", "#d55e00", "#0072b2"], strict=True):
        points = np.array([campaign(command, [*keys, f"{varied}={value}"]) for value in values])
        axes.loglog(points[:, 0], points[:, 1], "o-", color=colour, label=label)
        print(label, points.round(2).tolist())
    shots, one_shot = np.array([3e3, 3e6]), bound()
    print(f"the bound is 1 mm/s at {one_shot**2:.0f} shots")
    axes.loglog(shots, one_shot / np.sqrt(shots), "--", color="0.3", label="bound, for the best settings")
    axes.set(xlabel="shots", ylabel="true RMS error of the velocity (mm/s)", title="Simulated, in an ideal lab")
    axes.grid(color="0.9")
    axes.legend()
    figure.savefig(Path(__file__).parent.parent / "docs/shots.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
