"""An ARTIQ experiment that learns a transport. Copy it into your repository, and fill in the three marked parts.

For a Fastino, start from artiq_fastino.py instead, which is complete.

It is itself the lab that iontwin drives, so it can run kernels, which a controller cannot. It needs `iontwin` in
ARTIQ's Python environment.
"""

import os
from typing import Any

import iontwin
import numpy as np
from artiq.experiment import BooleanValue, EnvExperiment, StringValue, TerminationRequested, TFloat, TInt32, kernel


def say(*lines: str) -> None:
    """Prints in ASCII, since a worker's pipe on Windows raises on a character such as the minus sign."""
    print("\n".join(lines).encode("ascii", "backslashreplace").decode())


class LearnTransport(EnvExperiment):
    """Learn a transport flat with iontwin"""

    # The sample period and the volts that the AWG should hold.
    loaded: tuple[float, list[list[float]]] | None = None

    def build(self) -> None:
        self.setattr_device("core")
        self.setattr_device("scheduler")
        self.setattr_argument(
            "scenario", StringValue("transport-ilc"), tooltip="The full path of a TOML file, or a built-in name"
        )
        self.setattr_argument("folder", StringValue(""), tooltip="For the report and the waveform. By default, the RID")
        self.setattr_argument("resume", BooleanValue(False), tooltip="Go on with the run in that folder")

    def describe(self) -> dict[str, Any]:
        """Fill in: nothing beyond these limits is ever loaded. Each voltage may be a list, one for each channel."""
        return {
            "channels": 15,
            "sample_period_us": 0.2,
            "min_v": -9.0,
            "max_v": 9.0,
            "max_slew_v_per_us": 4.0,
            # Cooling and detection included. With the next, it sets how soon another experiment gets its turn.
            "shot_time_us": 5000.0,
            "max_batch_s": 5.0,
            # If the AWG returns to fixed voltages between shots, give them as "standing_v".
            # If the light is switched on a coarse grid, give it as "time_step_us".
            # If the prepared state is the dark one, as in a hyperfine qubit, set "prepared_is_dark" to True.
        }

    def upload(self, sample_period_us: float, volts: list[list[float]]) -> None:
        """Fill in: send `volts[channel][sample]` to the AWG, to be played from t = 0 in every shot."""
        raise NotImplementedError("upload is not filled in yet")

    @kernel
    def count(self, start_us: TFloat, time_us: TFloat, detuning_mhz: TFloat, shots: TInt32) -> TInt32:
        """Fill in: do this `shots` times, and return how often the ion was still in its prepared state.

        Cool and prepare the ion, and trigger the waveform. Switch the beam on at `start_us` and off at `time_us`, with
        its light `detuning_mhz` above the resting ion's resonance. If the two times are equal, leave it off. Then
        bring the ion back, and read it out.
        """
        # ARTIQ's compiler knows only some exceptions, and wants to see a count returned.
        if shots > 0:
            raise ValueError("count is not filled in yet")
        return 0

    @kernel
    def count_batch(self) -> None:
        """One kernel for a whole batch, since each takes a while to compile."""
        for row in range(len(self.shots)):
            self.counts[row] = self.count(
                self.starts_us[row], self.times_us[row], self.detunings_mhz[row], self.shots[row]
            )

    def load_waveform(self, sample_period_us: float, volts: list[list[float]]) -> None:
        self.loaded = (sample_period_us, volts)
        self.upload(sample_period_us, volts)

    def measure(self, settings: list[dict[str, Any]]) -> dict[str, Any]:
        if any(setting["prep"] != [0, 0, 1] or setting["basis"] != [0, 0, 1] for setting in settings):
            raise ValueError("this experiment prepares and measures along z only")
        self.give_way()
        self.starts_us = [float(setting["start_us"]) for setting in settings]
        self.times_us = [float(setting["time_us"]) for setting in settings]
        self.detunings_mhz = [float(setting["detuning_mhz"]) for setting in settings]
        self.shots = [np.int32(setting["shots"]) for setting in settings]
        self.counts = [np.int32(0)] * len(settings)
        self.count_batch()
        self.shots_taken += int(sum(self.shots))
        self.set_dataset("iontwin.shots", self.shots_taken, broadcast=True)
        return {"count0": self.counts}

    def give_way(self) -> None:
        """Lets a more urgent experiment run. If this one is told to end, that raises, and its counts are kept."""
        if self.scheduler.check_pause():
            if hasattr(self.core, "close"):
                self.core.close()
            self.scheduler.pause()
            # The other experiment may have used the AWG.
            if self.loaded is not None:
                self.upload(*self.loaded)

    def run(self) -> None:
        self.shots_taken = 0
        folder = os.path.abspath(self.folder or f"iontwin-{self.scheduler.rid}")
        self.set_dataset("iontwin.folder", folder, broadcast=True)
        try:
            result = iontwin.Scenario(self.scenario).run(self, out=folder, resume=self.resume)
        except TerminationRequested:
            say(f"Ended early. To go on, submit it again with `resume` and the folder {folder}")
            return
        self.store(result)
        say(f"{result['verdict']}: {result['reason']}", *result["warnings"])

    def store(self, result: dict[str, Any]) -> None:
        errors = [iteration["measured_velocity_rms_m_s"] for iteration in result.get("iterations", [])]
        datasets = {"verdict": result["verdict"], "reason": result["reason"], "lab_time_s": result["lab_time_s"]}
        datasets["velocity_rms_m_s"] = np.array(errors, dtype=float)
        for name in ["waveform", "return_waveform"]:
            if result[name] is not None:
                datasets[f"{name}.time_us"] = result[name]["time_us"]
                datasets[f"{name}.volts"] = result[name]["volts"]
        for name, value in datasets.items():
            self.set_dataset(f"iontwin.{name}", value, broadcast=True)
