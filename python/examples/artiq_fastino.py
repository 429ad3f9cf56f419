"""A complete ARTIQ experiment that learns a transport, for a Fastino, an Urukul and a TTL counter.

Copy it into your repository, and fill in the device names, `cool` and `prepare`. It needs `iontwin` in ARTIQ's Python.
The scenario must have `nominal.awg.device = "fastino"`, and the gateware `log2_width = 0`, which is the default.

The ion must be at the standing voltages when it starts: `nominal.awg.standing_v`, or else the first row of the design.
Each waveform is a checked round trip from there, so the ion is cooled and counted at home.
"""

import os
from typing import Any

import iontwin
import numpy as np
from artiq.experiment import (
    BooleanValue,
    EnvExperiment,
    MHz,
    NumberValue,
    StringValue,
    TerminationRequested,
    TInt32,
    TInt64,
    at_mu,
    delay_mu,
    kernel,
    ms,
    now_mu,
    us,
)

# Fill in: the names in your device database.
FASTINO = "fastino0"
PROBE = "urukul0_ch0"
DETECTION_LIGHT = "ttl4"
COUNTER = "ttl0_counter"

# Times are in machine units, which are nanoseconds wherever a Fastino runs.
FRAME_MU = 392
# Two writes to one device must be a coarse cycle apart.
WRITE_MU = 8
# The Urukul's new frequency has settled by then, and the DMA has filled its queue.
SETTLING_MU = 20_000


def say(*lines: str) -> None:
    """Prints in ASCII, since a worker's pipe on Windows raises on a character such as the minus sign."""
    print("\n".join(lines).encode("ascii", "backslashreplace").decode())


class LearnFastinoTransport(EnvExperiment):
    """Learn a transport flat with iontwin, on a Fastino"""

    # No kernel changes these, so none need send them back.
    kernel_invariants = {"codes", "outputs", "starts_mu", "ends_mu", "frequencies", "shots"}

    @kernel
    def cool(self) -> None:
        """Fill in: cool the ion. It is at home, and the timeline has slack."""
        raise ValueError("cool is not filled in yet")

    @kernel
    def prepare(self) -> None:
        """Fill in: pump it into the state that the probe drives it out of. Leave all light off."""
        raise ValueError("prepare is not filled in yet")

    def build(self) -> None:
        self.setattr_device("core")
        self.setattr_device("core_dma")
        self.setattr_device("scheduler")
        self.fastino = self.get_device(FASTINO)
        self.probe = self.get_device(PROBE)
        self.detection_light = self.get_device(DETECTION_LIGHT)
        self.counter = self.get_device(COUNTER)
        whole = {"type": "int", "scale": 1, "step": 1, "precision": 0}
        for name, kind, tooltip in [
            ("scenario", StringValue("fastino-transport"), "The full path of a TOML file, or a built-in name"),
            (
                "resonance",
                NumberValue(200 * MHz, unit="MHz", precision=6),
                "The Urukul's frequency on resonance at rest",
            ),
            ("passes", NumberValue(2, **whole), "The light's shift over the Urukul's: negative in the lower order"),
            ("detection_time", NumberValue(300 * us, unit="us"), "How long photons are counted"),
            ("threshold", NumberValue(8, **whole), "The fewest photons of a bright ion"),
            ("shot_time", NumberValue(5 * ms, unit="ms"), "About how long a whole shot takes"),
            ("folder", StringValue(""), "For the report and the waveform. By default, the RID"),
            ("resume", BooleanValue(False), "Go on with the run in that folder"),
        ]:
            self.setattr_argument(name, kind, tooltip=tooltip)

    def read_the_scenario(self) -> iontwin.Scenario:
        scenario = iontwin.Scenario(self.scenario)
        self.dac = scenario.dac()
        dac, self.limits = self.dac.description, self.dac.describe()
        if dac["device"] != "fastino" or any(channel["card"] > 0 for channel in dac["channels"]):
            raise ValueError('this experiment drives one Fastino. Set `nominal.awg.device = "fastino"`')
        self.outputs = [np.int32(channel["output"]) for channel in dac["channels"]]
        self.mask = np.uint32(sum(1 << int(output) for output in self.outputs)).view(np.int32)
        self.period_mu = np.int64(round(1e3 * dac["sample_period_us"]))
        self.rate = np.int32(dac["updates_per_sample"])
        if self.period_mu < 2 * FRAME_MU:
            raise ValueError(
                "one frame sends a sample and another takes the next. Lengthen `sample_period_us` to 0.784"
            )
        if self.passes == 0:
            raise ValueError("`passes` is 0. Give 2 for a double pass, or 1 for a single one")
        self.prepared_is_dark = bool(self.limits.get("prepared_is_dark", False))
        if "standing_v" not in self.limits:
            self.limits["standing_v"] = scenario.export()["volts"][:, 0]
        return scenario

    def describe(self) -> dict[str, Any]:
        # Another experiment gets its turn after each batch.
        return self.limits | {"shot_time_us": self.shot_time / us, "max_batch_s": 5.0}

    def load_waveform(self, sample_period_us: float, volts: list[list[float]]) -> None:
        # An attribute, since ARTIQ's compiler cannot take so long an array as an argument.
        self.codes = np.ascontiguousarray(self.dac.codes(sample_period_us, volts)["codes"].T, dtype=np.int32)
        self.record()

    @kernel
    def record(self) -> None:
        """Each sample's codes are staged, and then all are put out together. Sample k comes at (k + 1) periods."""
        self.core.reset()
        with self.core_dma.record("iontwin"):
            for sample in range(len(self.codes)):
                at_mu((sample + 1) * self.period_mu - len(self.outputs) * WRITE_MU)
                for channel in range(len(self.outputs)):
                    self.fastino.set_dac_mu(self.outputs[channel], self.codes[sample][channel])
                    delay_mu(np.int64(WRITE_MU))
                self.fastino.update(self.mask)

    @kernel
    def on_the_grid(self, time_mu: TInt64) -> TInt64:
        """The next multiple of the sample period. A shot that began between frames would jitter by up to one."""
        return (time_mu // self.period_mu + 1) * self.period_mu

    @kernel
    def configure(self, mask: TInt32, rate: TInt32) -> None:
        """Holds the channels of `mask` until they are updated, and interpolates at this `rate`."""
        self.core.break_realtime()
        self.fastino.set_hold(mask)
        if self.rate > 1:
            delay_mu(np.int64(FRAME_MU))
            self.fastino.stage_cic(rate)
            # The interpolator takes each later sample at this phase: between an update and the next writes.
            at_mu(self.on_the_grid(now_mu() + FRAME_MU))
            self.fastino.apply_cic(self.mask)
            delay_mu(np.int64(2 * FRAME_MU))
            self.fastino.set_continuous(mask)
            # It settles for three samples.
            delay_mu(4 * self.period_mu)

    @kernel
    def shot(self, recording, start_mu: TInt64, end_mu: TInt64) -> TInt32:  # type: ignore[no-untyped-def]
        """Plays the round trip with the probe on between these times, and counts the photons at home."""
        # Reading the last count used up the slack.
        self.core.break_realtime()
        self.cool()
        self.prepare()
        begins_mu = self.on_the_grid(now_mu() + SETTLING_MU)
        first_sample_mu = begins_mu + self.period_mu
        # The playback keeps the processor until it is nearly over, so the probe is scheduled first.
        if end_mu > start_mu:
            at_mu(first_sample_mu + start_mu)
            self.probe.sw.on()
            at_mu(first_sample_mu + end_mu)
            self.probe.sw.off()
        at_mu(begins_mu)
        self.core_dma.playback_handle(recording)
        at_mu(max(now_mu(), first_sample_mu + end_mu) + SETTLING_MU)
        self.detection_light.on()
        self.counter.gate_rising(self.detection_time)
        self.detection_light.off()
        return self.counter.fetch_count()

    @kernel
    def count_batch(self) -> None:
        """One kernel for a whole batch, since each takes a while to compile."""
        self.core.reset()
        recording = self.core_dma.get_handle("iontwin")
        self.configure(self.mask, self.rate)
        for row in range(len(self.shots)):
            self.core.break_realtime()
            self.probe.sw.off()
            self.probe.set(self.frequencies[row])
            for _ in range(self.shots[row]):
                is_bright = self.shot(recording, self.starts_mu[row], self.ends_mu[row]) >= self.threshold
                if is_bright != self.prepared_is_dark:
                    self.counts[row] += 1
        # Other experiments expect a write to take effect by itself.
        self.configure(0, 1)
        self.core.wait_until_mu(now_mu())

    def measure(self, settings: list[dict[str, Any]]) -> dict[str, Any]:
        if any(setting["prep"] != [0, 0, 1] or setting["basis"] != [0, 0, 1] for setting in settings):
            raise ValueError("this experiment prepares and measures along z only")
        self.give_way()
        self.starts_mu = [np.int64(round(1e3 * setting["start_us"])) for setting in settings]
        self.ends_mu = [np.int64(round(1e3 * setting["time_us"])) for setting in settings]
        self.frequencies = [self.resonance + setting["detuning_mhz"] * MHz / self.passes for setting in settings]
        self.shots = [np.int32(setting["shots"]) for setting in settings]
        self.counts = [np.int32(0)] * len(settings)
        self.count_batch()
        self.shots_taken += int(sum(self.shots))
        self.set_dataset("iontwin.shots", self.shots_taken, broadcast=True)
        return {"count0": self.counts}

    def give_way(self) -> None:
        """Lets a more urgent experiment run. If this one is told to end, that raises, and its counts are kept."""
        if self.scheduler.check_pause():
            self.core.close()
            self.scheduler.pause()
            # The other experiment may have restarted the core device, which forgets its recordings.
            self.record()

    def run(self) -> None:
        self.shots_taken = 0
        folder = os.path.abspath(self.folder or f"iontwin-{self.scheduler.rid}")
        self.set_dataset("iontwin.folder", folder, broadcast=True)
        try:
            result = self.read_the_scenario().run(self, out=folder, resume=self.resume)
        except TerminationRequested:
            say(f"Ended early. To go on, submit it again with `resume` and the folder {folder}")
            return
        errors = [iteration["measured_velocity_rms_m_s"] for iteration in result.get("iterations", [])]
        datasets = {"verdict": result["verdict"], "reason": result["reason"], "lab_time_s": result["lab_time_s"]}
        datasets["velocity_rms_m_s"] = np.array(errors, dtype=float)
        if result["waveform"] is not None:
            datasets["waveform.volts"] = result["waveform"]["volts"]
            datasets["waveform.codes"] = self.dac.codes(1e-3 * self.period_mu, result["waveform"]["volts"])["codes"]
        for name, value in datasets.items():
            self.set_dataset(f"iontwin.{name}", value, broadcast=True)
        say(f"{result['verdict']}: {result['reason']}", *result["warnings"])
