"""A crate that keeps ARTIQ's timeline, and whose devices drive the twin. It stands in for ARTIQ, which is not on PyPI.

It refuses what the hardware would: an event in the past, two on one channel in a cycle, or a write to a Fastino
whose last update has not left yet. It knows nothing of iontwin's codes but what the Fastino's driver documents.
"""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

FRAME = 392
# The frames run freely, at a phase that no kernel knows.
FRAME_PHASE = 131
SLACK = 125_000
# Making an event takes the processor this long, and the DMA that long.
EVENT_COST, DMA_COST = 800, 200
BRIGHT_PHOTONS, DARK_PHOTONS = 25, 1


class Ended(Exception):
    pass


def frame_after(time):
    return (time - FRAME_PHASE) // FRAME + 1


class Crate:
    def __init__(self, twin, wiring, resonance, passes, prepared_is_dark):
        """`wiring` has each channel's output, gain and offset."""
        self.twin, self.wiring, self.resonance, self.passes = twin, wiring, resonance, passes
        self.prepared_is_dark = prepared_is_dark
        self.cursor, self.clock, self.last_events = 0, 10**9, {}
        self.recordings, self.recording, self.loaded = {}, None, None
        self.hold, self.continuous, self.staged_rate, self.rate, self.rate_frame = 0, 0, 1, 1, 0
        self.standing, self.frequency, self.latencies, self.shots = None, None, set(), 0
        self.new_shot()

    def new_shot(self):
        self.ready_at, self.edges, self.played, self.light_on, self.gate = None, [], None, False, None

    def event(self, channel):
        self.clock += EVENT_COST
        assert self.cursor > self.clock, f"underflow on {channel}"
        assert self.cursor // 8 > self.last_events.get(channel, -1), f"collision on {channel}"
        self.last_events[channel] = self.cursor // 8

    def language(self):
        """What `artiq.experiment` has."""

        def value(default, **_):
            return default

        return SimpleNamespace(
            EnvExperiment=object,
            kernel=lambda function: function,
            at_mu=lambda time: setattr(self, "cursor", int(time)),
            delay_mu=self.delay,
            now_mu=lambda: self.cursor,
            TerminationRequested=Ended,
            **dict.fromkeys(["BooleanValue", "NumberValue", "StringValue"], value),
            **dict.fromkeys(["TFloat", "TInt32", "TInt64"]),
            **{"MHz": 1e6, "ms": 1e-3, "us": 1e-6},
        )

    def devices(self):
        def setting(name):
            def write(value):
                self.event("fastino")
                setattr(self, name, int(value) & 0xFFFFFFFF)

            return write

        def switch(is_on):
            return lambda: (self.event("probe"), self.edges.append((self.cursor, is_on)))

        def light(is_on):
            return lambda: (self.event("light"), setattr(self, "light_on", is_on))

        core = SimpleNamespace(
            reset=lambda: (self.last_events.clear(), setattr(self, "cursor", self.clock + SLACK)),
            break_realtime=lambda: setattr(self, "cursor", max(self.cursor, self.clock + SLACK)),
            wait_until_mu=lambda time: setattr(self, "clock", max(self.clock, time)),
            close=lambda: None,
        )
        fastino = SimpleNamespace(
            set_dac_mu=lambda output, code: self.recording.append((self.cursor, int(output), int(code))),
            update=lambda mask: self.recording.append((self.cursor, None, int(mask) & 0xFFFFFFFF)),
            set_hold=setting("hold"),
            set_continuous=setting("continuous"),
            stage_cic=setting("staged_rate"),
            apply_cic=self.apply_cic,
        )
        return {
            "core": core,
            "core_dma": SimpleNamespace(record=self.record, get_handle=self.handle, playback_handle=self.play),
            "fastino0": fastino,
            "urukul0_ch0": SimpleNamespace(set=self.tune, sw=SimpleNamespace(on=switch(True), off=switch(False))),
            "ttl4": SimpleNamespace(on=light(True), off=light(False)),
            "ttl0_counter": SimpleNamespace(gate_rising=self.open_the_gate, fetch_count=self.count),
        }

    def delay(self, time):
        self.cursor += int(time)

    def tune(self, frequency):
        self.event("urukul")
        self.frequency = frequency
        self.delay(1300)

    def apply_cic(self, _):
        self.event("fastino")
        self.rate, self.rate_frame = self.staged_rate, frame_after(self.cursor)

    @contextmanager
    def record(self, name):
        saved, self.cursor, self.recording = self.cursor, 0, []
        yield
        self.recordings[name] = self.decode(self.recording, self.cursor)
        self.cursor, self.recording = saved, None

    def handle(self, name):
        return self.recordings[name]

    def decode(self, events, duration):
        times = np.array([event[0] for event in events])
        assert np.diff(times // 8).min() > 0, "collision in the recording"
        staged, rows, updates, mask = {}, [], [], sum(1 << output for output, _, _ in self.wiring)
        for time, output, word in events:
            if output is None:
                assert word == mask
                rows.append(
                    [offset + gain * (staged[output] - 0x8000) / 3276.8 for output, gain, offset in self.wiring]
                )
                updates.append(time)
            else:
                assert 0 <= word <= 0xFFFF
                assert not updates or time >= updates[-1] + FRAME, "this write overtakes the last update"
                staged[output] = word
        [period] = set(np.diff(updates))
        assert period % FRAME == 0 and (len(self.wiring) + 1) * DMA_COST <= period + DMA_COST, "the DMA underflows"
        return SimpleNamespace(volts=np.array(rows).T, first=updates[0], period=period, duration=duration, mask=mask)

    def play(self, recording):
        self.event("dma")
        assert self.hold == recording.mask, "the channels would change one by one"
        assert self.ready_at is not None and self.ready_at <= self.cursor, "the ion is not prepared"
        first = self.cursor + recording.first
        if self.rate > 1:
            assert self.continuous == recording.mask and self.rate * FRAME == recording.period
            assert (frame_after(first) - self.rate_frame) % self.rate == 0, (
                "the interpolator takes a half-written sample"
            )
        if recording is not self.loaded:
            self.twin.load_waveform(recording.period / 1e3, recording.volts)
            self.loaded = recording
        if self.standing is not None:
            assert np.array_equal(recording.volts[:, 0], self.standing), "the voltages jump"
        self.standing = recording.volts[:, -1]
        leaves = frame_after(first) * FRAME + FRAME_PHASE
        self.latencies.add(leaves - first)
        self.cursor += recording.duration
        self.played = (leaves, self.cursor)
        # The processor waits until the last events are queued.
        self.clock = max(self.clock, self.cursor - 128 * DMA_COST)

    def open_the_gate(self, duration):
        self.event("counter")
        assert self.light_on and self.cursor > self.played[1] + FRAME, "the ion is not home, or is not lit"
        assert all(time < self.cursor for time, _ in self.edges), "the probe is still on"
        self.delay(round(1e9 * duration))
        self.gate = self.cursor

    def count(self):
        assert not self.light_on
        pulse = [(time - self.played[0]) / 1e3 for time, _ in self.edges if time >= self.ready_at] or [0.0, 0.0]
        [start, end] = [max(time, 0.0) for time in pulse]
        detuning = (self.frequency - self.resonance) * self.passes / 1e6
        [stayed] = self.twin.measure([{"start_us": start, "time_us": end, "detuning_mhz": detuning, "shots": 1}])[
            "count0"
        ]
        self.clock, self.shots = self.gate, self.shots + 1
        self.new_shot()
        return BRIGHT_PHOTONS if bool(stayed) != self.prepared_is_dark else DARK_PHOTONS
