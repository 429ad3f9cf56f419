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


def _check_lamb_dicke(lamb_dicke: float | None) -> None:
    if lamb_dicke is not None and not 1e-4 <= lamb_dicke <= 1:
        raise _native.InputError(f"lamb_dicke is {lamb_dicke}. Give a number from 0.0001 to 1.")


def fit_rabi(
    *tables: Table | Sequence[Table], readout_error: tuple[float, float] | None = None, lamb_dicke: float | None = None
) -> Reported:
    """Fit a constant drive to a flop, a line, a chevron, or several tables together.

    With the `lamb_dicke` factor η, thermal damping is given as `mean_quanta` too.
    """
    _check_lamb_dicke(lamb_dicke)
    return reported(_native.fit_rabi(to_tables(tables), _checked(readout_error), lamb_dicke))


def fit_decay(
    *tables: Table | Sequence[Table],
    readout_error: tuple[float, float] | None = None,
    decays_to: float | None = None,
    echo: bool = False,
) -> Reported:
    """Fit T1 to the rows along z, and T2 and a frequency to those whose `prep` and `basis` are across it.

    A T1 trace that is too short to show its end needs `decays_to`, the chance of z+ there. An `echo` has no
    fringes, so its T2 need not allow for a slow one.
    """
    if decays_to is not None and not 0 <= decays_to <= 1:
        raise _native.InputError(f"decays_to is {decays_to}. Give a chance from 0 to 1.")
    return reported(_native.fit_decay(to_tables(tables), _checked(readout_error), decays_to, echo))


def fit_motion(
    *tables: Table | Sequence[Table],
    lamb_dicke: float,
    sidebands: Sequence[str | int] | None = None,
    waits_us: Sequence[float] | None = None,
    ion: str | float | None = None,
    mode_mhz: float | None = None,
    readout_error: tuple[float, float] | None = None,
) -> Reported:
    """Fit the quanta of one mode, and its heating rate, to flops and lines on any of its sidebands.

    A table may have the columns `sideband` and `wait_us`. Otherwise `sidebands` and `waits_us` give one for each table.
    With the `ion` and `mode_mhz`, the heating rate is given as a field noise too.
    """
    _check_lamb_dicke(lamb_dicke)
    if (ion is None) != (mode_mhz is None) or (mode_mhz is not None and not 0 < mode_mhz < 1e6):
        raise _native.InputError("the field noise needs both `ion` and a `mode_mhz` above zero. Give both, or neither.")
    labelled = to_tables(tables)
    for name, values in [("sideband", sidebands), ("wait_us", waits_us)]:
        if values is None:
            continue
        if len(values) != len(labelled):
            raise _native.InputError(
                f"there are {len(values)} of {name} for {len(labelled)} tables. Give one for each."
            )
        for columns, value in zip(labelled, values, strict=True):
            columns.extend(to_columns({name: [value] * max((len(cells) for _, cells in columns), default=0)}))
    mode = None if mode_mhz is None else (str(ion), mode_mhz)
    return reported(_native.fit_motion(labelled, _checked(readout_error), lamb_dicke, mode))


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
