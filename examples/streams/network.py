"""A small recurrent network in plain numpy, for a memory circuit with one observable.

    python network.py memory.stim
    qecloop circuit memory.stim --decoder network:Recurrent

The first command trains it on shots from the rack, and saves it in weights.npz. Each round updates
a hidden state, and the request reads the prediction off that state.
"""

import sys

import numpy as np

import qecloop

HIDDEN = 96
MULTIPLIES_PER_NS = 64  # assumed: 256 multipliers at 250 MHz
TRAINING_SHOTS, EPOCHS, SHOTS_IN_A_STEP = 600_000, 3, 512
Weights = dict[str, np.ndarray]


def step(weights: Weights, state: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Rounds of different widths, such as the first and the last, have inputs of their own."""
    width = events.shape[1]
    drive = events @ weights[f"input {width}"] + weights[f"bias {width}"]
    return np.maximum(drive + state @ weights["recurrent"], 0)


def logits(weights: Weights, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the log odds of a flip, and the layer before them."""
    layer = np.maximum(state @ weights["head"] + weights["head bias"], 0)
    return layer @ weights["output"], layer


class RecurrentStream(qecloop.Stream):
    def __init__(self, weights: Weights, shots: int) -> None:
        self.weights, self.state = weights, np.zeros((shots, HIDDEN))

    def add_round(self, rows: np.ndarray, events: np.ndarray, round: qecloop.Round) -> float:
        self.state[rows] = step(self.weights, self.state[rows], events)
        return HIDDEN * (HIDDEN + events.shape[1]) / MULTIPLIES_PER_NS

    def answer(self, rows: np.ndarray, request: qecloop.Request) -> qecloop.Answer:
        flips = logits(self.weights, self.state[rows])[0][:, None] > 0
        return qecloop.Answer(flips, spent_ns=HIDDEN * (HIDDEN + 1) / MULTIPLIES_PER_NS)


class Recurrent(qecloop.StreamDecoder):
    def __init__(self, path: str = "weights.npz") -> None:
        self.weights = dict(np.load(path))

    def begin(self, shots: int) -> RecurrentStream:
        return RecurrentStream(self.weights, shots)


class Recorder(qecloop.StreamDecoder, qecloop.Stream):
    """Keeps every shot's rounds. It predicts no flip, so a logical error is a flip."""

    def prepare(self, circuit: qecloop.CircuitOutline) -> None:
        self.rounds = [np.zeros((TRAINING_SHOTS, width), bool) for width in circuit.round_widths]

    def begin(self, shots: int) -> qecloop.Stream:
        return self

    def answer(self, rows: np.ndarray, request: qecloop.Request) -> np.ndarray:
        for each in request.rounds:
            self.rounds[each.number][request.shots] = each.events
        return np.zeros((len(rows), request.observables), bool)


def gradients(weights: Weights, rounds: list[np.ndarray], flips: np.ndarray) -> Weights:
    """Returns those of the mean cross-entropy, by back-propagation through the rounds."""
    states = [np.zeros((len(flips), HIDDEN), np.float32)]
    for events in rounds:
        states.append(step(weights, states[-1], events))
    odds, layer = logits(weights, states[-1])
    error = ((1 + np.tanh(odds / 2)) / 2 - flips) / len(flips)
    back = np.outer(error, weights["output"]) * (layer > 0)
    found = {name: np.zeros_like(each) for name, each in weights.items()}
    found |= {"output": error @ layer, "head": states[-1].T @ back, "head bias": back.sum(axis=0)}
    back = back @ weights["head"].T
    for number, events in reversed([*enumerate(rounds)]):
        back *= states[number + 1] > 0
        found[f"input {events.shape[1]}"] += events.T @ back
        found[f"bias {events.shape[1]}"] += back.sum(axis=0)
        found["recurrent"] += states[number].T @ back
        back = back @ weights["recurrent"].T
    return found


def train(rounds: list[np.ndarray], flips: np.ndarray) -> Weights:
    """Adam (Kingma and Ba, arXiv:1412.6980), with a rate that falls to 0."""
    random, square = np.random.default_rng(0), (HIDDEN, HIDDEN)
    shapes = {"recurrent": square, "head": square, "head bias": (HIDDEN,), "output": (HIDDEN,)}
    for width in sorted({each.shape[1] for each in rounds}):
        shapes |= {f"input {width}": (width, HIDDEN), f"bias {width}": (HIDDEN,)}
    weights = {
        name: random.normal(0, 0.1, each).astype(np.float32) for name, each in shapes.items()
    }
    means, squares = dict.fromkeys(weights, 0.0), dict.fromkeys(weights, 0.0)
    steps = EPOCHS * len(flips) // SHOTS_IN_A_STEP
    for number in range(1, steps + 1):
        shots = random.integers(len(flips), size=SHOTS_IN_A_STEP)
        inputs = [each[shots].astype(np.float32) for each in rounds]
        rate = 0.01 * min(number / 100, 1 - number / steps)
        for name, slope in gradients(weights, inputs, flips[shots]).items():
            means[name] = 0.9 * means[name] + 0.1 * slope
            squares[name] = 0.99 * squares[name] + 0.01 * slope**2
            weights[name] -= rate * means[name] / (np.sqrt(squares[name]) + 1e-8)
    return weights


if __name__ == "__main__":
    with qecloop.Rack(backend="local") as rack:
        options = {"shots": TRAINING_SHOTS, "seed": 0, "records": True}
        result = rack.circuit(sys.argv[1], decoder=(recorder := Recorder()), **options)
    np.savez("weights.npz", **train(recorder.rounds, result.records["logical_error"]))
    print(f"Trained on {TRAINING_SHOTS:,} shots, and saved weights.npz")
