"""A lab controller for iontwin. Copy it, correct the limits, and fill in the two marked methods.

    python controller.py
    iontwin run my.toml --backend rpc://127.0.0.1:3251/lab --out first

Serving it needs sipyco, which every ARTIQ installation has. Without a server, give it to `iontwin.Scenario.run`.
"""

from typing import Any


class Controller:
    def describe(self) -> dict[str, Any]:
        """Nothing beyond these limits is ever loaded. Each may also be a list, with a value for each channel."""
        return {
            "channels": 15,
            "sample_period_us": 0.2,
            "min_v": -9.0,
            "max_v": 9.0,
            "max_slew_v_per_us": 4.0,
            "max_batch": 200,
            # Cooling and detection included. It sets how long a batch is waited for.
            "shot_time_us": 5000.0,
        }

    def load_waveform(self, sample_period_us: float, volts: list[list[float]]) -> None:
        """Fill in: upload `volts[channel][sample]` to the AWG, to be played from t = 0 in every shot."""
        raise NotImplementedError("load_waveform is not filled in yet")

    def count(self, setting: dict[str, Any]) -> int:
        """Fill in: repeat one experiment `setting["shots"]` times, and return how often it gave +1.

        Prepare the Bloch vector `prep`, and play the waveform. Switch the beam on at `start_us` and off at `time_us`,
        at `detuning_mhz` from the resting ion's resonance. Then measure along `basis`. For transport, `prep` and
        `basis` are both [0, 0, 1], so count the shots in which the ion is still in the state it was prepared in.
        """
        raise NotImplementedError("count is not filled in yet")

    def measure(self, settings: list[dict[str, Any]]) -> dict[str, Any]:
        return {"count0": [self.count(setting) for setting in settings]}


if __name__ == "__main__":
    from sipyco.pc_rpc import simple_server_loop

    simple_server_loop({"lab": Controller()}, "127.0.0.1", 3251)
