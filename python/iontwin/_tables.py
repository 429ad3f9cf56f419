"""Tables on their way in, and results on their way out."""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native

Array: TypeAlias = NDArray[np.float64]
Path: TypeAlias = str | PathLike[str]
Table: TypeAlias = Mapping[str, ArrayLike] | Path
Result: TypeAlias = dict[str, Any]


def read_measurements(
    path: Path, *, columns: Mapping[str, str] | None = None, shots: int | None = None
) -> dict[str, Array]:
    """Read a text or HDF5 file into columns in µs and MHz.

    `columns` says what the file's own mean, as in `{"time_s": "datasets/x"}`, and `shots` supplies a missing column.
    """
    return _native.read_measurements(path, list((columns or {}).items()), shots)


def to_columns(table: Table) -> list[tuple[str, Array | list[str]]]:
    """Flat columns. Scalars and grids are broadcast against one another."""
    named = dict(read_measurements(table) if isinstance(table, str | PathLike) else table)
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


def to_result(text: str) -> Result:
    result: Result = json.loads(text, object_hook=lambda fields: {key: _arrays(value) for key, value in fields.items()})
    return result


def _arrays(value: Any) -> Any:
    innermost = value
    while isinstance(innermost, list) and innermost:
        innermost = innermost[0]
    return np.array(value) if isinstance(value, list) and isinstance(innermost, int | float) else value
