"""Simulate a shut-off scan, fit it, and plot the result: `python plot_fit.py fit.png`."""

import sys

import iontwin
import matplotlib.pyplot as plt


def main(picture: str) -> None:
    [scan] = iontwin.Scenario("hamiltonian-scan", seed=7).simulate()
    fit = iontwin.fit_hamiltonian(scan)
    print(fit["verdict"], fit["reason"])

    figure, (data, rabi, resonance) = plt.subplots(3, sharex=True, figsize=(6, 8), layout="constrained")
    data.scatter(scan["time_us"], scan["detuning_mhz"], c=scan["count0"] / scan["shots"], marker="s", s=9)
    seen = fit["observable"]
    for axes, name in ((rabi, "rabi"), (resonance, "resonance")):
        time, value, error = (fit[key][seen] for key in ("time_us", f"{name}_mhz", f"{name}_err_mhz"))
        axes.plot(time, value)
        axes.fill_between(time, value - error, value + error, alpha=0.3)
    data.set(ylabel="detuning (MHz)")
    rabi.set(ylabel="Ω/2π (MHz)")
    resonance.set(xlabel="time (µs)", ylabel="resonance (MHz)")
    figure.savefig(picture)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "fit.png")
