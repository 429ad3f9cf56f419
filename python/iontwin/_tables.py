"""Tables on their way in."""

import json
from collections.abc import Mapping, Sequence
from os import PathLike
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native

Array: TypeAlias = NDArray[np.float64]
Path: TypeAlias = str | PathLike[str]
Table: TypeAlias = Mapping[str, ArrayLike] | Path


def read_measurements(
    path: Path,
    *,
    columns: Mapping[str, str] | None = None,
    shots: int | None = None,
    constants: Mapping[str, float | str] | None = None,
    scan: int | str | None = None,
    carrier_mhz: float | None = None,
    detuning_factor: float | None = None,
    swap_outcomes: bool = False,
    flip_basis: str = "",
    estimate_noise: bool = False,
) -> dict[str, Array]:
    """Read a text, HDF5 or NumPy file into columns in µs and MHz.

    `columns` says what the file's own mean, as in `{"time_s": "datasets/x"}`. `shots` and `constants` supply missing
    ones, as in `{"time_us": 9}`. The rest are the flags of `iontwin fit` by those names; `flip_basis` is such as "y".
    """
    if set(flip_basis) - set("xyz"):
        raise _native.InputError(f"flip_basis is {flip_basis!r}. Give some of the letters x, y and z.")
    flags = SimpleNamespace(
        columns=list((columns or {}).items()),
        constants=[(name, str(value)) for name, value in (constants or {}).items()],
        shots=shots,
        scan=None if scan is None else str(scan),
        carrier_mhz=carrier_mhz,
        detuning_factor=detuning_factor,
        swap_outcomes=swap_outcomes,
        flip_basis=flip_basis,
        estimate_noise=estimate_noise,
    )
    return _native.read_measurements(path, flags)


def to_tables(tables: Sequence[Table | Sequence[Table]]) -> list[list[tuple[str, Array | list[str]]]]:
    """The columns of each table. A list of tables may stand in place of any."""
    nested = [table if isinstance(table, Sequence) and not isinstance(table, str) else [table] for table in tables]
    return [to_columns(table) for group in nested for table in group]


def to_columns(table: Table) -> list[tuple[str, Array | list[str]]]:
    """Flat columns. Scalars and grids are broadcast against one another."""
    named = dict(read_measurements(table) if isinstance(table, str | PathLike) else table)
    if np.iscomplexobj(named.get("signal", 0)):
        signal = np.asanyarray(named.pop("signal"))
        named.update(i=signal.real, q=signal.imag)
    if any(np.ma.is_masked(values) or np.iscomplexobj(values) for values in named.values()):
        raise _native.InputError("the table has masked or complex values. Remove those rows.")
    try:
        arrays = np.broadcast_arrays(*(np.asarray(values) for values in named.values()))
    except ValueError as error:
        raise _native.InputError(f"the table's columns differ in length: {error}") from None
    return [
        (str(name), array.astype(np.float64).ravel() if array.dtype.kind in "fiub" else _objects(array.ravel()))
        for name, array in zip(named, arrays, strict=True)
    ]


def _objects(array: NDArray[Any]) -> Array | list[str]:
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        return [str(word) for word in array.astype(str)]


def to_json(value: object) -> str:
    """JSON, in which NumPy's arrays and scalars are lists and numbers."""
    return json.dumps(value, default=lambda item: item.tolist())
