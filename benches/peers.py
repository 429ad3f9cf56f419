"""Time iontwin beside NumPy, SciPy and cvxpy, in one run, on the same problems and at equal accuracy.

pip install numpy scipy cvxpy clarabel
python benches/peers.py
"""

import csv
import json
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, sparse

Array = NDArray[Any]
Answer = TypeVar("Answer")
ROOT = Path(__file__).parent.parent
EXCHANGE = ROOT / "target/tmp"
TAU = 2 * np.pi


def timed(work: Callable[[], Answer], repeats: int) -> tuple[float, Answer]:
    """The median time, as for ours, and the answer."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), answer


def report(name: str, peer: str, peer_seconds: float, agreement: str) -> None:
    estimates = json.loads((ROOT / f"target/criterion/{name}/new/estimates.json").read_text())
    ours = estimates["median"]["point_estimate"] * 1e-9
    print(f"{name}: {1e3 * ours:.2f} ms, {peer} {1e3 * peer_seconds:.1f} ms, {peer_seconds / ours:.1f}×; {agreement}")


def magnus(substeps: int) -> Array:
    """Fourth-order Magnus steps on SU(2), vectorised over detunings and, as far as it can be, over time."""
    detunings, step = TAU * np.linspace(1.95, 3.45, 201), 0.5 / substeps
    early, late = ((np.arange(200 * substeps)[:, None] + 0.5 + side / 12**0.5) * step for side in (-1, 1))
    x1, x2 = (-TAU * 0.2 * np.exp(-(((t - 50) / 19) ** 2)) for t in (early, late))
    z1, z2 = (detunings - TAU * (2.7 + 0.1 * np.sin(t / 9)) for t in (early, late))
    x, y, z = step / 2 * (x1 + x2), 3**0.5 / 12 * step**2 * (z2 * x1 - x2 * z1), step / 2 * (z1 + z2)
    angle = np.sqrt(x * x + y * y + z * z)
    sine = np.sin(angle / 2) / angle
    alpha, beta = np.cos(angle / 2) - 1j * sine * z, sine * (y - 1j * x)
    up, down, populations = np.ones(201, complex), np.zeros(201, complex), [np.ones(201)]
    for index, (a, b) in enumerate(zip(alpha, beta, strict=True)):
        up, down = a * up - b.conj() * down, b * up + a.conj() * down
        if (index + 1) % substeps == 0:
            populations.append(up.real**2 + up.imag**2)
    return np.array(populations).T.ravel()


def forward() -> None:
    exact = magnus(32)
    substeps = next(count for count in range(1, 32) if np.abs(magnus(count) - exact).max() < 1e-6)
    seconds, theirs = timed(lambda: magnus(substeps), 15)
    ours = np.loadtxt(EXCHANGE / "forward.csv", delimiter=",", skiprows=1)[:, -1]
    errors = [np.abs(answer - exact).max() for answer in (ours, theirs)]
    report("forward", "NumPy", seconds, f"errors {errors[0]:.1e} and {errors[1]:.1e}")


def generator(x: Array) -> Array:
    """The affine Bloch generator of a Hamiltonian and a Cholesky factor of the Kossakowski matrix."""
    factor = np.diag(x[3:6]).astype(complex)
    factor[np.tril_indices(3, -1)] = x[6:9] + 1j * x[9:12]
    c = factor @ factor.conj().T
    full = np.zeros((4, 4))
    full[:3, :3] = np.cross(np.eye(3), x[:3]) + 2 * (c.real - np.trace(c.real) * np.eye(3))
    full[:3, 3] = 4 * c.imag[[2, 0, 1], [1, 2, 0]]
    return full


def lindblad(name: str) -> None:
    """The same binomial likelihood. SciPy is spared the search: it starts from our Hamiltonian."""
    with (EXCHANGE / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    ours = json.loads((EXCHANGE / f"{name}.json").read_text())
    prep, basis = (
        np.array([np.eye(3)["xyz".index(row[key][0])] * int(row[key][1] + "1") for row in rows])
        for key in ("prep", "basis")
    )
    shots, counts, times = (np.array([float(row[key]) for row in rows]) for key in ("shots", "count0", "time_us"))
    distinct, which = np.unique(times, return_inverse=True)
    prep = np.c_[prep, np.ones(len(rows))]

    def cost(full: Array, miss0: float, miss1: float) -> float:
        maps = linalg.expm(distinct[:, None, None] * full)[which, :3]
        population = (1 + np.einsum("ni,nij,nj->n", basis, maps, prep)) / 2
        p = np.clip(miss1 + (1 - miss0 - miss1) * population, 1e-10, 1 - 1e-10)
        return float(-(counts * np.log(p) + (shots - counts) * np.log(1 - p)).sum())

    start = np.r_[TAU * np.array(ours["hamiltonian_mhz"]), [(0.5 / times.max()) ** 0.5] * 3, np.zeros(6), 0.1, 0.1]
    seconds, theirs = timed(lambda: optimize.minimize(lambda x: cost(generator(x), *x[12:] ** 2), start, tol=1), 3)
    our_generator = np.r_[np.c_[ours["bloch_matrix_per_us"], ours["bloch_offset_per_us"]], np.zeros((1, 4))]
    gap = theirs.fun - cost(our_generator, *ours["readout_error"])
    report(f"lindblad-{name}", "SciPy", seconds, f"our log-likelihood is higher by {gap:.3f}")


def potentials(z: Array) -> tuple[Array, Array, Array]:
    """Each segment's potential, gradient and curvature at each position."""
    widths = np.array([1000, 500, 500, 300, 155, 155, 155, 300, 155, 155, 155, 300, 500, 500, 1000]) + 20
    tanh = np.tanh((z[:, None] - (np.r_[0, widths.cumsum()] - widths.sum() / 2)) / 194.1)
    slope = (1 - tanh**2) / 194.1
    value, gradient, curvature = (-0.4566 / 2 * np.diff(edge) for edge in (tanh, slope, -2 * tanh * slope / 194.1))
    return value, gradient, curvature


def solve_design(z: Array, most_volts: float) -> Array:
    """The QP of control/src/design/cost.rs with its default weights, as one sparse least-squares term."""
    curvature, samples = (TAU * 1.6) ** 2 / 2.414420e6, len(z)
    value, gradient, bend = potentials(z)
    terms = [(10 * gradient / curvature, 0.0), (500 * bend / curvature, 500.0)]
    for distance in np.array([-3, -2, -1, 1, 2, 3]) * 50 / 3:
        terms.append(((potentials(z + distance)[0] - value) / (curvature * 50 * 6**0.5), distance**2 / (100 * 6**0.5)))
    columns, starts = np.arange(15 * samples), np.arange(0, 15 * samples + 1, 15)
    wells = sparse.vstack([sparse.csr_matrix((rows.ravel(), columns, starts)) for rows, _ in terms])
    wanted = np.repeat([target for _, target in terms], samples)
    first, second = (
        sparse.kron(sparse.diags(stencil, range(order + 1), (samples - order, samples)), sparse.eye(15)) / 0.2**order
        for order, stencil in ((1, [-1.0, 1.0]), (2, [1.0, -2.0, 1.0]))
    )
    matrix = wells.T @ wells + sparse.eye(15 * samples) + first.T @ first + second.T @ second
    volts = cp.Variable(15 * samples)
    cost = cp.quad_form(volts, matrix, assume_PSD=True) / 2 - (wells.T @ wanted + 2.0) @ volts
    limits = [volts <= most_volts, volts >= -most_volts, first @ volts <= 4, first @ volts >= -4]
    cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)
    return np.asarray(volts.value).reshape(samples, 15).T


def design(name: str, most_volts: float) -> None:
    positions, ours = map(np.array, json.loads((EXCHANGE / f"{name}.json").read_text()))
    seconds, theirs = timed(lambda: solve_design(positions, most_volts), 5)
    report(name, "cvxpy with Clarabel", seconds, f"the voltages differ by {np.abs(ours - theirs).max():.1e} V")


if __name__ == "__main__":
    names = "^(forward|lindblad-.*|design|design-limited)$"
    subprocess.run(["cargo", "bench", "--quiet", "--bench", "speed", "--", names], cwd=ROOT, check=True)
    forward()
    lindblad("random-lindbladian")
    lindblad("amplitude-damping")
    design("design", 9.0)
    design("design-limited", 5.0)
