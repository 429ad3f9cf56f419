"""A digital twin and testbench for trapped-ion labs.

A table is a mapping from column names to arrays, or the path of a file. A result is a dictionary with the keys of the
command's JSON, and NumPy arrays for its lists of numbers. A notebook shows it as its report. Bad input raises
`InputError`. A fit that ran but is not to be believed raises nothing: read its `verdict`.
"""

from ._calibration import calibrate
from ._dac import Dac
from ._fits import fit_decay, fit_hamiltonian, fit_lindblad, fit_motion, fit_pulse, fit_rabi, fit_wavefront
from ._native import BackendError, InputError, __version__
from ._results import Reported
from ._scenario import Lab, Scenario, Twin, scenarios
from ._tables import read_measurements
from ._traps import modes, read_ioncontrol, write_ioncontrol

__all__ = [
    "BackendError",
    "Dac",
    "InputError",
    "Lab",
    "Reported",
    "Scenario",
    "Twin",
    "__version__",
    "calibrate",
    "fit_decay",
    "fit_hamiltonian",
    "fit_lindblad",
    "fit_motion",
    "fit_pulse",
    "fit_rabi",
    "fit_wavefront",
    "modes",
    "read_ioncontrol",
    "read_measurements",
    "scenarios",
    "write_ioncontrol",
]
