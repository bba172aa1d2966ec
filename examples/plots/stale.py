"""Plots the logical error rate with a stale, a calibrated and the true prior."""

import matplotlib.pyplot as plt
import stim

import qecloop

FLIP_PROBABILITIES = [0.01, 0.03, 0.1]

tuned = qecloop.generate("memory", distance=3, rounds=5, error=0.002).flattened()
rates = {"stale": [], "calibrated": [], "true": []}
with qecloop.Rack(backend="local") as rack:
    for probability in FLIP_PROBABILITIES:
        today = stim.Circuit(str(tuned).replace("\nMR ", f"\nX_ERROR({probability}) 9 10\nMR "))
        recorded = today.compile_sampler(seed=1).sample(100_000)
        calibrated = rack.calibrate(tuned, replay=recorded).prior
        for name, prior in {"stale": tuned, "calibrated": calibrated, "true": None}.items():
            result = rack.circuit(today, prior=prior, shots=100_000, seed=2)
            rates[name].append(result.logical_error_rate)

figure, ax = plt.subplots(layout="constrained")
for name, style in zip(rates, ("o-", "s-", "x--"), strict=True):
    ax.plot(FLIP_PROBABILITIES, rates[name], style, label=f"{name} prior")
    print(f"{name:10}", *(f"{rate:.1%}" for rate in rates[name]))
ax.set(xlabel="flip probability of qubits 9 and 10 per round", ylim=0)
ax.set(ylabel="logical error rate per shot")
ax.legend()
figure.savefig("stale.png")
