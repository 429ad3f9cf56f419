"""The estimators. Each result also has `fitted`, the model's value for each row."""

from collections.abc import Sequence

from . import _native
from ._results import Reported, reported
from ._scenario import Scenario
from ._tables import Table, to_columns, to_tables


def _checked(readout_error: tuple[float, float] | None) -> tuple[float, float] | None:
    if readout_error is not None and not all(0 <= error <= 0.45 for error in readout_error):
        raise _native.InputError(f"readout_error is {readout_error}. Give two chances, each from 0 to 0.45.")
    return readout_error


def fit_rabi(
    *tables: Table | Sequence[Table], readout_error: tuple[float, float] | None = None, lamb_dicke: float | None = None
) -> Reported:
    """Fit a constant drive to a flop, a line, a chevron, or several tables together.

    With the `lamb_dicke` factor η, thermal damping is given as `mean_quanta` too.
    """
    if lamb_dicke is not None and not 1e-4 <= lamb_dicke <= 1:
        raise _native.InputError(f"lamb_dicke is {lamb_dicke}. Give a number from 0.0001 to 1.")
    return reported(_native.fit_rabi(to_tables(tables), _checked(readout_error), lamb_dicke))


def fit_decay(*tables: Table | Sequence[Table], readout_error: tuple[float, float] | None = None) -> Reported:
    """Fit T1 to the rows along z, and T2 and a frequency to those whose `prep` and `basis` are across it."""
    return reported(_native.fit_decay(to_tables(tables), _checked(readout_error)))


def fit_hamiltonian(
    table: Table,
    *,
    readout_error: tuple[float, float] | None = None,
    y_term: bool = False,
    bootstrap: int = 0,
    parametric: bool = False,
    seed: int = 0,
    beam: Scenario | None = None,
) -> Reported:
    """Estimate Ω(t) and the resonance from a shut-off scan.

    The readout errors are fitted unless given. With `bootstrap` refits, the error bars come from those. With the
    scenario that describes the `beam`, the result also has `velocity`.
    """
    if bootstrap and not 10 <= bootstrap <= 100_000:
        raise _native.InputError(f"bootstrap is {bootstrap}. Give 0, or from 10 to 100000 refits.")
    resampling = (bootstrap, parametric, seed)
    native = beam._native if beam else None
    return reported(_native.fit_hamiltonian(to_columns(table), _checked(readout_error), y_term, resampling, native))


def fit_pulse(
    table: Table, *, readout_error: tuple[float, float] | None = None, beam: Scenario | None = None
) -> Reported:
    """Fit one lineshape to each group of rows that share `start_us` and `time_us`."""
    return reported(_native.fit_pulse(to_columns(table), _checked(readout_error), beam._native if beam else None))


def fit_lindblad(table: Table, *, readout_error: tuple[float, float] | None = None) -> Reported:
    """Fit a completely positive Lindbladian to tomography over time."""
    return reported(_native.fit_lindblad(to_columns(table), _checked(readout_error)))


def fit_wavefront(tables: Sequence[Table], *, beam: Scenario) -> Reported:
    """Find the distance from the waist, from shut-off scans of one waveform at several positions of the `beam`."""
    return reported(_native.fit_wavefront(to_tables(tables), beam._native))
