"""A lab controller for iontwin, for a lab that needs no ARTIQ kernel. Copy it, and fill in the marked parts.

    python controller.py
    iontwin run my.toml --backend rpc://127.0.0.1:3290/lab --out first

Serving it needs sipyco, which every ARTIQ installation has. Without a server, give it to `iontwin.Scenario.run`.
"""

import argparse

# The controller's methods are annotated with plain classes only. sipyco sends each annotation's name to
# `sipyco_rpctool list-methods`, and `None` has none.


class Controller:
    def describe(self) -> dict[str, object]:
        """Fill in: nothing beyond these limits is ever loaded. Each voltage may be a list, one for each channel."""
        return {
            "channels": 15,
            "sample_period_us": 0.2,
            "min_v": -9.0,
            "max_v": 9.0,
            "max_slew_v_per_us": 4.0,
            # Cooling and detection included. It keeps each batch to 10 s, so that pings are answered in time.
            "shot_time_us": 5000.0,
            # If the AWG returns to fixed voltages between shots, give them as "standing_v".
            # If the light is switched on a coarse grid, give it as "time_step_us".
            # If the prepared state is the dark one, as in a hyperfine qubit, set "prepared_is_dark" to True.
        }

    def load_waveform(self, sample_period_us: float, volts: list[list[float]]) -> object:
        """Fill in: upload `volts[channel][sample]` to the AWG, to be played from t = 0 in every shot."""
        raise NotImplementedError("load_waveform is not filled in yet")

    def count(self, setting: dict[str, object]) -> int:
        """Fill in: repeat one experiment `setting["shots"]` times, and return how often it gave +1.

        Prepare the Bloch vector `prep`, and play the waveform. Switch the beam on at `start_us` and off at `time_us`,
        with its light `detuning_mhz` above the resting ion's resonance. Then measure along `basis`. For transport,
        `prep` and `basis` are both [0, 0, 1], so count the shots in which the ion is still in its prepared state.
        """
        raise NotImplementedError("count is not filled in yet")

    def measure(self, settings: list[dict[str, object]]) -> dict[str, object]:
        return {"count0": [self.count(setting) for setting in settings]}

    def ping(self) -> bool:
        """ARTIQ's controller manager restarts a controller that does not answer this."""
        return True


if __name__ == "__main__":
    from sipyco.pc_rpc import simple_server_loop

    parser = argparse.ArgumentParser(description="A lab controller for iontwin")
    parser.add_argument("-p", "--port", type=int, default=3290, help="not 3251, which is artiq_master's")
    parser.add_argument("--bind", default="127.0.0.1")
    arguments = parser.parse_args()
    simple_server_loop({"lab": Controller()}, arguments.bind, arguments.port)
