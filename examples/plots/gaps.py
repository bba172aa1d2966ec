"""Plots the logical error rate against the fraction of shots that a minimum gap discards."""

import matplotlib.pyplot as plt

import qecloop

GAPS_DB = [0, 5, 10, 15, 20, 25]

circuit = qecloop.generate("memory", distance=5, error=0.005)
with qecloop.Rack(backend="local") as rack:
    rows = rack.sweep(circuit, vary={"decoder.min_gap_db": GAPS_DB}, shots=30_000, seed=1).rows

discarded = [row["discarded"] / row["shots"] for row in rows]
rates = [row["logical_error_rate"] for row in rows]
below = [row["logical_error_rate"] - row["logical_error_low"] for row in rows]
above = [row["logical_error_high"] - row["logical_error_rate"] for row in rows]
figure, ax = plt.subplots(layout="constrained")
ax.errorbar(discarded, rates, [below, above], marker="o", capsize=3)
for gap, fraction, rate in zip(GAPS_DB, discarded, rates, strict=True):
    ax.annotate(f"{gap} dB", (fraction, rate), (8, 4), textcoords="offset points")
    print(f"{gap:2} dB: {fraction:5.1%} discarded, and {rate:.2%} of the rest wrong")
ax.set(xlabel="fraction of shots discarded", ylabel="logical error rate per kept shot")
ax.set(title="Distance 5, 5 rounds, error 0.005; 95% intervals", yscale="log")
ax.margins(x=0.12)
figure.savefig("gaps.png")
