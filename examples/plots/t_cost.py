"""Plots the error rate and the time of a teleported T gate, and of its Clifford proxy."""

import matplotlib.pyplot as plt
from matplotlib.ticker import LogLocator

import qecloop

LATENCIES_US = [1, 16, 64]

figure, (errors, times) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
vary = {"decoder.job_ns": [1000 * latency for latency in LATENCIES_US]}
with qecloop.Rack(backend="local") as rack:
    for name, gate, style in (("teleport-t", "T", "o-"), ("teleport-t-as-s", "S", "s--")):
        for distance, colour in ((3, "C0"), (5, "C1")):
            one, two = (qecloop.generate(name, distance=distance, steps=steps) for steps in (1, 2))
            rows = rack.sweep(one, vary=vary, shots=20_000, max_errors=60, seed=1).rows
            rates = [row["logical_error_rate"] for row in rows]

            # A gate's time leaves out the preparation and the final check.
            one_ns = rack.circuit(one, decoder="none", seed=1).duration_ns
            two_ns = rack.circuit(two, decoder="none", seed=1).duration_ns
            gate_us = [(row["duration_ns"] - (2 * one_ns - two_ns)) / 1000 for row in rows]

            label = f"{gate}, distance {distance}"
            errors.plot(LATENCIES_US, rates, style, color=colour, label=label)
            lows = [row["logical_error_low"] for row in rows]
            highs = [row["logical_error_high"] for row in rows]
            errors.vlines(LATENCIES_US, lows, highs, color=colour)
            times.plot(LATENCIES_US, gate_us, style, color=colour)
            costs = (f"{rate:.2%} in {us:.0f} us" for rate, us in zip(rates, gate_us, strict=True))
            print(f"{label}:", "; ".join(costs))
errors.set(xlabel="decoder's latency (µs)", ylabel="logical error rate per gate", yscale="log")
errors.set_title("Physical error rate 0.001, with 95% intervals")
errors.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
errors.yaxis.set_major_formatter("{x:g}")
times.set(xlabel="decoder's latency (µs)", ylabel="time per gate (µs)", ylim=0)
figure.legend(loc="outside right upper")
figure.savefig("t-cost.png")
