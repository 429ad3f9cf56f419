"""Results on their way out: dictionaries that can show their report."""

import html
import json
from os import PathLike
from typing import Any, TypeAlias

import numpy as np

from . import _native

Result: TypeAlias = dict[str, Any]


class Reported(dict[str, Any]):
    """A result with a report, which a notebook shows in its place. In all else it is a dictionary."""

    def __init__(self, fields: Result, report: _native.Report) -> None:
        super().__init__(fields)
        self._report = report

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write the report as one HTML page, and each of its figures as SVG and CSV to a folder beside it."""
        self._report.write(path)

    def _repr_html_(self) -> str:
        # In a frame of its own, the page's style leaves the notebook's alone.
        page = html.escape(self._report.html())
        return f'<iframe srcdoc="{page}" sandbox style="width: 100%; height: 720px; border: 0"></iframe>'

    def __reduce__(self) -> tuple[type[Result], tuple[Result]]:
        # A pickle or a copy keeps the numbers.
        return dict, (dict(self),)


def to_result(text: str) -> Result:
    result: Result = json.loads(text, object_hook=lambda fields: {key: _arrays(value) for key, value in fields.items()})
    return result


def reported(native: tuple[str, _native.Report], **more: object) -> Reported:
    return Reported(to_result(native[0]) | more, native[1])


def _arrays(value: Any) -> Any:
    innermost = value
    while isinstance(innermost, list) and innermost:
        innermost = innermost[0]
    if not isinstance(value, list) or not isinstance(innermost, int | float | None):
        return value
    array = np.array(value)
    # An entry that the data do not fix is null in JSON, and NaN in an array.
    return array.astype(np.float64) if array.dtype == object else array
