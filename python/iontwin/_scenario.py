"""Scenarios, their twins, and runs on any lab."""

import copy
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._dac import Dac, to_codes, to_rows
from ._results import Reported, Result, reported, to_result
from ._tables import Array, Path, to_json
from ._toml import entries, to_toml

Source: TypeAlias = Path | Mapping[str, object]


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


def _finished(result: tuple[str, _native.Report], *waveforms: tuple[list[float], Array] | None) -> Reported:
    there, back = (waveform and {"time_us": np.array(waveform[0]), "volts": waveform[1]} for waveform in waveforms)
    return reported(result, waveform=there, return_waveform=back)


def to_source(source: Source) -> tuple[str, bool]:
    """A name or a path; or else TOML, and `True`."""
    return ("\n".join(entries(source)), True) if isinstance(source, Mapping) else (os.fspath(source), False)


class Scenario:
    """A built-in scenario, a TOML file, or a dictionary with the keys of one.

    `overrides` replace single keys, as in `{"scan.shots": 50}`.
    """

    def __init__(
        self, source: Source, *, seed: int | None = None, overrides: Mapping[str, object] | None = None
    ) -> None:
        changes = [(key, to_toml(value, key)) for key, value in (overrides or {}).items()]
        self._native = _native.Scenario(*to_source(source), changes, seed)

    @property
    def text(self) -> str:
        """The scenario as TOML."""
        return self._native.text()

    def with_waveform(self, sample_period_us: float, volts: ArrayLike) -> "Scenario":
        """The same scenario with these `volts`, a row for each channel, in place of its design.

        `design` and `run` check them against its wells, as they would a file, before any lab sees them.
        """
        changed = copy.copy(self)
        changed._native = self._native.with_waveform(sample_period_us, to_rows(volts))
        return changed

    def simulate(self) -> list[dict[str, Array]]:
        """The measurements alone: one table, or one for each beam position or velocity profile."""
        return self._native.simulate()

    def design(self, waveform: Mapping[str, ArrayLike] | ArrayLike | Path | None = None) -> Reported:
        """The design's predicted performance, and under `waveform` its `time_us` and its `volts` by channel.

        `return_waveform` is the checked way from its last row to its first, or `None` if those are the same.

        A given `waveform` is checked and played in place of a design. It is a result's own, a file, or a row of volts
        for each channel at the scenario's sample period.
        """
        return _finished(*(self._native if waveform is None else self._playing(waveform)).design())

    def export(
        self,
        out: Path | None = None,
        *,
        waveform: Mapping[str, ArrayLike] | ArrayLike | Path | None = None,
        shims: Mapping[str, float] | None = None,
    ) -> Result:
        """The checked design, or a given `waveform` as for `design`, as the DAC takes it.

        The result has what `Dac.description` and `Dac.codes` give, and the same for the way home under `home`. `shims`,
        such as `{"Ez": 10}`, are added first. With `out`, the files of `iontwin export` are written there.
        """
        scenario = self._native if waveform is None else self._playing(waveform)
        if shims is not None:
            scenario = scenario.with_keys([("design.shims", to_toml(dict(shims), "shims"))])
        result, there, home = _native.export(scenario, out)
        return to_result(result) | to_codes(there) | {"home": home and to_codes(home)}

    def dac(self) -> Dac:
        """The nominal DAC."""
        return Dac(_native.Dac(self._native))

    def _playing(self, waveform: Mapping[str, ArrayLike] | ArrayLike | Path) -> _native.Scenario:
        if isinstance(waveform, str | os.PathLike):
            return self._native.with_keys([("design.waveform", to_toml(os.path.abspath(waveform), "waveform"))])
        if not isinstance(waveform, Mapping):
            return self.with_waveform(self._native.sample_period_us(), waveform)._native
        steps = np.diff(np.ravel(waveform.get("time_us", ())))
        if "volts" not in waveform or steps.size == 0 or not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
            raise _native.InputError("the given waveform needs `volts`, and evenly spaced `time_us`. Give both.")
        return self.with_waveform(float(steps[0]), waveform["volts"])._native

    def twin(self) -> Twin:
        """The virtual lab."""
        return Twin(self._native.twin())

    def validate(self, runs: int) -> Reported:
        """Score the scenario against the truth over `runs` seeds."""
        return reported(self._native.validate(runs))

    def run(
        self, lab: Lab | None = None, *, out: Path | None = None, resume: bool = False, force: bool = False
    ) -> Reported:
        """Run the experiment on `lab`, or on the twin. An exception from the lab comes back as it was raised.

        With `out`, every batch is kept safe there, and the files of `iontwin run` are written.
        """

        def call(method: str, arguments: str) -> str:
            if method == "measure_more" and not hasattr(lab, method):
                method = "measure"
            is_missing = method in ("seek", "seek_clock", "has_new_ion") and not hasattr(lab, method)
            reply = None if is_missing else getattr(lab, method)(*json.loads(arguments))
            return to_json(reply if method in ("describe", "measure", "measure_more", "has_new_ion") else None)

        return _finished(*self._native.run(None if lab is None else call, out, resume, force))
