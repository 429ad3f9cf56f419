"""A lab's scenario from its recorded runs."""

import os
import pathlib
from collections.abc import Sequence

from . import _native
from ._results import Reported, reported
from ._scenario import Scenario
from ._tables import Path


def calibrate(
    runs: Path | Sequence[Path], *, scenario: Scenario | None = None, out: Path | None = None, force: bool = False
) -> Reported:
    """Fit a lab to recorded `runs`, each a `run.h5` or its folder. The result has the calibrated `scenario`.

    The prior is the nominal lab of `scenario`, or else that of the first run. With `out`, the scenario is written
    there, with its report beside it.
    """
    files = [] if out is None else [pathlib.Path(out), pathlib.Path(out).with_suffix(".html")]
    for file in files:
        if file.exists() and not force:
            raise _native.InputError(f"{file} exists. Choose another `out`, or pass `force=True`.")
    paths = [runs] if isinstance(runs, str | os.PathLike) else list(runs)
    folder = files[0].parent if files else ""
    calibrated = Scenario.__new__(Scenario)
    found, calibrated._native, text = _native.calibrate(paths, scenario._native if scenario else None, folder)
    result = reported(found, scenario=calibrated)
    if files:
        result.write_report(files[1])
        files[0].write_text(text, encoding="utf-8")
    return result
