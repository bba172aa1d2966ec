"""Plots the logical error rate with a stale, a calibrated and the true prior."""

import matplotlib.pyplot as plt
import stim

import qecloop

FLIP_PROBABILITIES = [0.01, 0.03, 0.1]

tuned = qecloop.generate("memory", distance=3, rounds=5, error=0.002).flattened()
results = {"stale": [], "calibrated": [], "true": []}
with qecloop.Rack(backend="local") as rack:
    for probability in FLIP_PROBABILITIES:
        today = stim.Circuit(str(tuned).replace("\nMR ", f"\nX_ERROR({probability}) 9 10\nMR "))
        recorded = today.compile_sampler(seed=1).sample(100_000)
        calibrated = rack.calibrate(tuned, replay=recorded).prior
        for name, prior in {"stale": tuned, "calibrated": calibrated, "true": None}.items():
            results[name].append(rack.circuit(today, prior=prior, shots=100_000, seed=2))

figure, ax = plt.subplots(layout="constrained")
for name, style in zip(results, ("o-", "s-", "x--"), strict=True):
    rates = [result.logical_error_rate for result in results[name]]
    lows, highs = zip(*(result.logical_error_interval for result in results[name]), strict=True)
    (line,) = ax.plot(FLIP_PROBABILITIES, rates, style, ms=4, label=f"{name} prior")
    ax.vlines(FLIP_PROBABILITIES, lows, highs, color=line.get_color())
    print(f"{name:10}", *(f"{rate:.1%}" for rate in rates))
ax.set(xlabel="flip probability of qubits 9 and 10 per round", ylim=0)
ax.set(ylabel="logical error rate per shot", title="Three priors at distance 3, with 95% intervals")
ax.legend()
figure.savefig("stale.png")
