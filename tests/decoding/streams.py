"""Streams for the tests. They stand in a module, so that MODULE:OBJECT can name them too."""

import numpy as np
import pymatching

import qecloop


class Timed(qecloop.StreamDecoder, qecloop.Stream):
    """Predicts no flip. `request_ns` is a function of the count of new rounds, and of all."""

    def __init__(self, round_ns, request_ns=lambda new, every: 0):
        self.round_ns, self.request_ns = round_ns, request_ns

    def begin(self, shots):
        return self

    def add_round(self, rows, events, round):
        return self.round_ns

    def answer(self, rows, request):
        ns = self.request_ns(len(request.rounds), request.rounds[-1].number + 1)
        return qecloop.Answer(np.zeros((len(rows), request.observables), bool), ns)


class Matching(qecloop.StreamDecoder):
    """Keeps the events itself, and matches them at each request."""

    def __init__(self):
        self.graphs = {}

    def begin(self, shots):
        return MatchingStream(self.graphs, shots)


class MatchingStream(qecloop.Stream):
    def __init__(self, graphs, shots):
        self.graphs, self.events = graphs, np.zeros((shots, 0), bool)

    def add_round(self, rows, events, round):
        missing = max(round.detectors.stop - self.events.shape[1], 0)
        self.events = np.pad(self.events, ((0, 0), (0, missing and missing + 500)))
        self.events[rows, round.detectors.start : round.detectors.stop] = events

    def answer(self, rows, request):
        faults = request.faults
        if (key := str(faults)) not in self.graphs:
            self.graphs[key] = pymatching.Matching(faults)
        return self.graphs[key].decode_batch(self.events[rows, : faults.num_detectors])


class Uneven(qecloop.StreamDecoder):
    """Its times and its answers depend on all that a shot has seen."""

    def begin(self, shots):
        return UnevenStream(shots)


class UnevenStream(qecloop.Stream):
    def __init__(self, shots):
        self.seen = np.zeros(shots, int)

    def add_round(self, rows, events, round):
        self.seen[rows] += events.sum(axis=1)
        return 100 + 130 * (self.seen[rows] % 7)

    def answer(self, rows, request):
        flips = np.tile(self.seen[rows, None] % 5 == 4, request.observables)
        return qecloop.Answer(flips, spent_ns=900.5 * (self.seen[rows] % 3))


class IgnoresRows(Matching):
    """It takes each call's shots to be the first of its batch."""

    def begin(self, shots):
        stream = MatchingStream(self.graphs, shots)
        answer = stream.answer
        stream.answer = lambda rows, request: answer(np.arange(len(rows)), request)
        return stream
