"""Scenarios, their twins, and runs on any lab."""

import copy
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._tables import Array, Path, Result, to_json, to_result


class Lab(Protocol):
    """What a run needs of a lab. These are also the methods of an RPC controller; docs/hardware.md describes them."""

    def describe(self) -> Mapping[str, Any]:
        """The lab's channels and limits."""

    def load_waveform(self, sample_period_us: float, volts: list[list[float]]) -> None:
        """Load a waveform: one list of volts for each channel."""

    def measure(self, settings: list[dict[str, Any]]) -> Mapping[str, Any]:
        """Measure each setting, and return `{"count0": [...]}`."""


class Twin:
    """A scenario's virtual lab, from `Scenario.twin`. It is a `Lab`."""

    def __init__(self, native: _native.Twin) -> None:
        self._native = native

    def describe(self) -> Result:
        """The lab's channels and limits."""
        return to_result(self._native.call("describe", "[]"))

    def load_waveform(self, sample_period_us: float, volts: ArrayLike) -> None:
        """Load a waveform: one row of volts for each channel.

        Like any lab, the twin knows its limits and nothing of a plan. `Scenario.with_waveform` checks against that.
        """
        self._native.call("load_waveform", to_json([sample_period_us, volts]))

    def measure(self, settings: Sequence[Mapping[str, Any]]) -> Result:
        """Measure settings with `time_us` and `shots`, and optionally `start_us`, `detuning_mhz`, `prep`, `basis`."""
        return to_result(self._native.call("measure", to_json([settings])))

    def seek(self, loads: int, settings: int) -> None:
        """Pick up the random streams after this many waveforms and settings."""
        self._native.call("seek", to_json([loads, settings]))

    def seek_clock(self, now: Mapping[str, int], ion_loaded: Mapping[str, int]) -> None:
        """Set the clock by the `loads`, `calls`, `rows` and `shots` used by now, and when the ion was loaded."""
        self._native.call("seek_clock", to_json([now, ion_loaded]))


def scenarios() -> list[str]:
    """The names of the built-in scenarios."""
    return list(_native.BUILT_IN)


def _finished(text: str, *waveforms: tuple[list[float], Array] | None) -> Result:
    arrays = (waveform and {"time_us": np.array(waveform[0]), "volts": waveform[1]} for waveform in waveforms)
    return to_result(text) | dict(zip(["waveform", "return_waveform"], arrays, strict=True))


class Scenario:
    """A built-in scenario or a TOML file, with `overrides` such as `{"scan.shots": 50}`."""

    def __init__(self, source: Path, *, seed: int | None = None, overrides: Mapping[str, object] | None = None) -> None:
        # JSON's numbers, text and lists are TOML too.
        changes = [(key, to_json(value)) for key, value in (overrides or {}).items()]
        self._native = _native.Scenario(os.fspath(source), changes, seed)

    @property
    def text(self) -> str:
        """The scenario as TOML."""
        return self._native.text()

    def with_waveform(self, sample_period_us: float, volts: ArrayLike) -> "Scenario":
        """The same scenario with these `volts`, a row for each channel, in place of its design.

        `design` and `run` check them against its wells, as they would a file, before any lab sees them.
        """
        try:
            rows = np.array(volts, dtype=float, ndmin=2)
        except (TypeError, ValueError) as error:
            raise _native.InputError(f"the given waveform: {error}. Give a row of volts for each channel") from error
        if rows.ndim > 2:
            raise _native.InputError(f"the given waveform has {rows.ndim} axes. Give a row of volts for each channel")
        changed = copy.copy(self)
        changed._native = self._native.with_waveform(sample_period_us, rows.tolist())
        return changed

    def simulate(self) -> list[dict[str, Array]]:
        """The measurements alone: one table, or one for each beam position or velocity profile."""
        return self._native.simulate()

    def design(self) -> Result:
        """The design's predicted performance, and under `waveform` its `time_us` and its `volts` by channel.

        `return_waveform` is the checked way from its last row to its first, or `None` if those are the same.
        """
        return _finished(*self._native.design())

    def twin(self) -> Twin:
        """The virtual lab."""
        return Twin(self._native.twin())

    def validate(self, runs: int) -> Result:
        """Score the scenario against the truth over `runs` seeds."""
        return to_result(self._native.validate(runs))

    def run(
        self, lab: Lab | None = None, *, out: Path | None = None, resume: bool = False, force: bool = False
    ) -> Result:
        """Run the experiment on `lab`, or on the twin. An exception from the lab comes back as it was raised.

        With `out`, every batch is kept safe there, and the files of `iontwin run` are written.
        """

        def call(method: str, arguments: str) -> str:
            is_optional = method in ("seek", "seek_clock") and not hasattr(lab, method)
            reply = None if is_optional else getattr(lab, method)(*json.loads(arguments))
            return to_json(reply if method in ("describe", "measure") else None)

        return _finished(*self._native.run(None if lab is None else call, out, resume, force))
