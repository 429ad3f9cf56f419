"""Ions at rest in a trap, and IonControl's files."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._results import Reported, Result, reported, to_result
from ._scenario import Scenario, Source, to_source
from ._tables import Path, to_json


def modes(
    scenario: Scenario | Source,
    voltages: Mapping[str, ArrayLike] | Path,
    *,
    ions: str | Sequence[str | float] = (),
    near_um: ArrayLike = (),
    row: int | None = None,
    report: Path | None = None,
) -> Reported:
    """Where `ions` rest in the nominal trap, their modes, and for one ion its Mathieu frequencies and its depth.

    `voltages` is a file, or maps each electrode's name to its volts: one number, or one for each step. A scenario's
    file or dictionary needs only `[nominal]` here. `ions` are species or masses in u, in order along the axis.
    `near_um` is a point near their well, or only its place along the axis. With `report`, a page is written there.
    """
    lab = scenario._native if isinstance(scenario, Scenario) else _native.Scenario.lab(*to_source(scenario))
    names = ions.split(",") if isinstance(ions, str) else [str(ion) for ion in ions]
    try:
        near = np.array(near_um, dtype=float, ndmin=1).tolist()
        given = _named_rows(voltages) if isinstance(voltages, Mapping) else voltages
    except (TypeError, ValueError) as error:
        raise _native.InputError(f"the voltages or `near_um`: {error}. Give numbers, or lists of one length") from error
    result = reported(_native.modes(lab, given, names, near, row))
    if report is not None:
        result.write_report(report)
    return result


def _named_rows(voltages: Mapping[str, ArrayLike]) -> tuple[list[str], list[list[float]]]:
    columns = np.broadcast_arrays(*(np.array(volts, dtype=float).ravel() for volts in voltages.values()))
    return [str(name) for name in voltages], np.transpose(columns).tolist()


def read_ioncontrol(
    solution: Path,
    *,
    channel_map: Path | None = None,
    shims: Path | None = None,
    gains: Mapping[str, float] | None = None,
    shuttling: Path | None = None,
    route: Sequence[str] = (),
) -> Result:
    """The voltages that IonControl would put out: its `solution`, plus `gains` times those `shims`, along a `route`.

    The result has the `names`, their `volts` with a row for each, and with a route the `sample_period_us`.
    """
    files = (channel_map, shims, shuttling)
    names, rows, period = _native.read_ioncontrol(solution, files, list((gains or {}).items()), list(route))
    return to_result(to_json({"names": names, "volts": np.transpose(rows), "sample_period_us": period}))


def write_ioncontrol(scenario: Scenario, folder: Path, *, channel_map: Path | None = None) -> None:
    """Design the scenario's waveform, or check the one it was given, and write IonControl's files for it."""
    _native.write_ioncontrol(scenario._native, folder, channel_map)
