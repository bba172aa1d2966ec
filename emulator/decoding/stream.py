"""Defines the interface of a decoder that sees each shot round by round, and keeps state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from emulator.decoding.requests import CircuitOutline, Request, Round

Rows: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]
Nanoseconds: TypeAlias = float | NDArray[np.floating[Any]] | NDArray[np.integer[Any]]


@dataclass(frozen=True)
class Answer:
    """What `Stream.answer` returns if it has more to say than the flips.

    Attributes:
        flips: Bool, of shape (len(rows), request.observables). True predicts that the observable
            was flipped. Only the columns in `request.asked` are used.
        spent_ns: The time that the request itself took: one number, or one for each row. Without
            it, the request takes no time if one of its rounds reported a time, and otherwise the
            time that the rack file's `[decoder]` gives it.
        gaps_db: The confidence in decibels: one for each row, or in the shape of `flips`. It is
            needed, and used, with `decoder.min_gap_db` or `--strong-decoder`.
        discard: Bool, one for each row. True gives the shot up on purpose, so that it counts as
            discarded and not as failed.
        rounds_ns: For a decoder that learns its times only with its answer, the time of each of
            `request.rounds`, of shape (len(rows), len(request.rounds)). In a masked array, here
            or as `spent_ns`, a masked entry is a time that is not reported.
        unexplained: Bool, one for each row. True says that no set of faults explains the shot's
            events, as may happen when a link corrupts them. The shot fails with that cause.

    ```py
    class Decoder(qecloop.StreamDecoder, qecloop.Stream):
        def begin(self, shots):
            return self

        def answer(self, rows, request):
            flips = np.zeros((len(rows), request.observables), bool)
            return qecloop.Answer(flips, spent_ns=100, discard=request.events.any(axis=1))

    rack = qecloop.Rack(backend="local")
    result = rack.circuit(qecloop.generate("memory"), decoder=Decoder(), shots=100, seed=1)
    assert result.discarded > 0 and result.logical_errors == 0
    ```
    """

    flips: Flags
    spent_ns: Nanoseconds | None = None
    gaps_db: NDArray[np.floating[Any]] | None = None
    discard: Flags | None = None
    rounds_ns: Nanoseconds | None = None
    unexplained: Flags | None = None


class Stream:
    """Decodes one batch of shots. The rack's decoder calls it, and you write it.

    Each shot's rounds and requests come once, in the order in which they reached the decoder. A
    call brings several shots at once, which have all had the same rounds and played the same
    gates. `rows` has their places in the batch, from 0 up to the `shots` that `begin` was given.
    Which shots share a call differs from run to run, so keep your state by row.

    ```py
    class Decoder(qecloop.StreamDecoder, qecloop.Stream):
        def begin(self, shots):
            return self

        def add_round(self, rows, events, round):
            return 550  # ns, which is half a round

        def answer(self, rows, request):
            return np.zeros((len(rows), request.observables), bool)

    rack = qecloop.Rack(backend="local")
    result = rack.circuit(qecloop.generate("memory"), decoder=Decoder(), shots=100, seed=1)
    assert result.decoder_load == 0.5
    ```
    """

    def add_round(self, rows: Rows, events: Flags, round: "Round") -> Nanoseconds | None:
        """Takes one round's detection events: bool, of shape (len(rows), the round's detectors).

        Returns the time that this took in the decoder that you are modelling, in ns: one number,
        or one for each row. None leaves the time to the rack file's `[decoder]`. A round's work
        starts when the round has arrived and the work before it is done.

        A stream that reads the events from its requests need not have this method.
        """
        return None

    def answer(self, rows: Rows, request: "Request") -> Flags | Answer:
        """Returns the predicted flips, as bool of shape (len(rows), request.observables).

        Return an `Answer` to add the request's own time, or shots to give up.
        """
        raise NotImplementedError("a Stream needs this method")


class StreamDecoder:
    """A decoder of your own, for `--decoder MODULE:OBJECT` or `decoder=`. One serves a whole run.

    On Ray, each actor that decodes works with its own copy.

    ```py
    class NoFlips(qecloop.StreamDecoder, qecloop.Stream):
        def begin(self, shots):
            return self  # it keeps no state, so one stream serves every batch

        def answer(self, rows, request):
            return np.zeros((len(rows), request.observables), bool)

    rack = qecloop.Rack(backend="local", ideal=True)
    assert rack.circuit(qecloop.generate("memory"), decoder=NoFlips()).logical_errors == 0
    ```
    """

    mixes_paths: ClassVar[bool] = False
    """Set this to get shots of any paths in one call, if your stream reads only `request.parts`."""

    def prepare(self, circuit: "CircuitOutline") -> None:
        """Is told of the circuit before the first batch. A decoder need not have this method."""

    def begin(self, shots: int) -> Stream:
        """Returns a new stream for a batch of so many shots. Several may be open at once."""
        raise NotImplementedError("a StreamDecoder needs this method")
