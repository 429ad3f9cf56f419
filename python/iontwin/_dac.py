"""A scenario's DAC, which turns volts into the codes that a driver takes."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._results import Result, to_result
from ._tables import Array


def to_codes(native: tuple[Array, NDArray[np.int64], list[NDArray[np.int64]]]) -> Result:
    volts, codes, splines = native
    return {"volts": volts, "codes": codes, "splines": splines or None}


def to_rows(volts: ArrayLike) -> list[list[float]]:
    """A waveform's volts, with a row for each channel."""
    try:
        rows = np.array(volts, dtype=float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise _native.InputError(f"the given waveform: {error}. Give a row of volts for each channel") from error
    if rows.ndim > 2:
        raise _native.InputError(f"the given waveform has {rows.ndim} axes. Give a row of volts for each channel")
    lists: list[list[float]] = rows.tolist()
    return lists


class Dac:
    """A scenario's nominal DAC, from `Scenario.dac`. A lab uses it to play just what the check played."""

    def __init__(self, native: _native.Dac) -> None:
        self._native = native

    @property
    def description(self) -> Result:
        """The `device`, its timing and codes, and the `card` and `output` of each of its `channels`."""
        return to_result(self._native.description())

    def describe(self) -> Result:
        """Its limits, as a lab's own `describe` returns them."""
        return to_result(self._native.limits())

    def codes(self, sample_period_us: float, volts: ArrayLike) -> Result:
        """The `codes` of what a run gives to `load_waveform`, by channel and sample.

        For a Shuttler or a PDQ, `splines` has an array for each channel. Each row of it is a knot: its first cycle, its
        cycles, and the words a0 to a3. Volts that break a limit, or that the DAC cannot play, raise `InputError`.
        """
        return to_codes(self._native.codes(sample_period_us, to_rows(volts)))
