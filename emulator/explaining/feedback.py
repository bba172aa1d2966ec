"""Finds the feedback that made a verdict wrong, although the decoder got that verdict right."""

from collections.abc import Iterator, Mapping
from functools import cache
from operator import and_, or_, xor

from emulator.circuit.tags import AND, NOT, OR, XOR, Terms, verdicts_in
from emulator.explaining.causes import ErrorCause, Method, misdecoding_cause
from emulator.explaining.history import Decision, TrueFault
from emulator.explaining.link_faults import TO_PROCESSOR, TO_SEQUENCER
from emulator.explaining.stim_writing import ShotParity
from emulator.explaining.symptoms import decoded_parity
from emulator.explaining.verdicts import ShotVerdicts
from protocol.wire.message import ORDER_WORD

_OPERATORS = {AND: and_, OR: or_, XOR: xor}


class FeedbackTracer:
    """Follows one shot's decisions in order. A decision is *misled* if a fault has changed it.

    A fault can do so through a misdecoded verdict, a flipped named bit, a link, or an earlier
    misled decision.
    """

    def __init__(self, verdicts: ShotVerdicts) -> None:
        self._verdicts, self._shot = verdicts, verdicts.shot
        self._unexamined = iter(self._shot.history.decisions)
        self._misled: list[tuple[Decision, ErrorCause]] = []
        self._verdict_error = cache(self._find_verdict_error)
        self._bit_error = cache(self._find_bit_error)

    def cause_of(self, k: int) -> ErrorCause | None:
        """Returns the cause of the first misled decision that reaches observable k."""
        shot, verdicts = self._shot, self._verdicts
        parity, blocks = decoded_parity(shot, k), list[ErrorCause]()
        # The flips of these verdicts and bits are part of the observable's flip already.
        counted = {given.subject for given in verdicts.symptoms.added.get(k, ())}
        islands = {shot.islands.get(shot.history.measured[result]) for result in parity.results}
        for decision, cause in self._all_misled():
            if decision.paulis and cause.subject in counted and cause.method != Method.LINKS:
                continue
            if k in decision.observables or verdicts.sensitivity.is_reached_by(parity, decision):
                return cause
            # A conditional reset or measurement can matter although the region starts after it.
            is_earlier = decision.results <= max(parity.results, default=-1)
            is_joined = not islands.isdisjoint(map(shot.islands.get, decision.qubits))
            if not decision.paulis and is_earlier and (is_joined or None in islands):
                blocks.append(cause)
        return blocks[0] if blocks else None

    def _all_misled(self) -> Iterator[tuple[Decision, ErrorCause]]:
        yield from [*self._misled]
        for decision in self._unexamined:
            if cause := self._misleading(decision):
                self._misled.append((decision, cause))
                yield decision, cause

    def _misleading(self, decision: Decision) -> ErrorCause | None:
        shot, errors = self._shot, dict[int | str, ErrorCause | None]()
        values: dict[int | str, int] = {k: shot.decoded[k] for k in verdicts_in(decision.terms)}
        values |= {name: shot.parity([result]) for name, result in decision.bits.items()}
        value = _evaluate(decision.terms, values)
        if value != decision.value and (faults := self._changing_condition(decision)):
            return ErrorCause(next(iter(values), "?"), Method.LINKS, faults)
        for k in verdicts_in(decision.terms):
            errors[k] = self._verdict_error(k)
        for name, result in decision.bits.items():
            errors[name] = self._bit_error(result, counts_faults=not decision.has_feedback)
        true_values = {name: values[name] ^ (errors[name] is not None) for name in values}
        if _evaluate(decision.terms, true_values) == value:
            return None
        wrong = [name for name in values if errors[name]]
        decisive = (
            n for n in wrong if _evaluate(decision.terms, values | {n: 1 ^ values[n]}) != value
        )
        return errors[next(decisive, wrong[0])]

    def _find_verdict_error(self, k: int) -> ErrorCause | None:
        """Returns why a verdict's value is not the one that it would have had without faults."""
        verdict = self._verdicts.by_observable.get(k)
        if verdict is None or (verdict.right_value is not None and not verdict.is_wrong):
            return None
        others = verdict.summed_with if verdict.is_wrong else ()
        misdecoding = misdecoding_cause(self._verdicts, k, others)
        if verdict.is_wrong and misdecoding:
            return misdecoding
        cause = self._with_feedback(decoded_parity(self._shot, k), misdecoding)
        return cause or (ErrorCause(k, Method.NONE) if verdict.is_wrong else None)

    def _find_bit_error(self, result: int, counts_faults: bool) -> ErrorCause | None:
        verdicts, names, cause = self._verdicts, self._shot.history.bit_names, None
        if result not in names:
            return None
        parity = ShotParity(frozenset([result]))
        if counts_faults:
            flipping = verdicts.sensitivity.flipping(parity, verdicts.symptoms.edges)
            if len(flipping) % 2:
                cause = ErrorCause.of_edges(names[result], Method.BIT, flipping)
        return self._with_feedback(parity, cause)

    def _with_feedback(self, parity: ShotParity, cause: ErrorCause | None) -> ErrorCause | None:
        """Adds the errors by the decisions misled so far. Two errors cancel."""
        for decision, earlier in self._misled:
            if self._verdicts.sensitivity.is_reached_by(parity, decision):
                cause = None if cause and decision.paulis else cause or earlier
        return cause

    def _changing_condition(self, decision: Decision) -> list[TrueFault]:
        """Returns the link fault that gave the sequencers the wrong value of a condition."""
        shot, word = self._shot, decision.word
        if shot.job.tables and shot.job.tables.threads:
            word = dict(shot.job.tables.threads.addresses).get(word or 0)
        sequencers = {*map(shot.sequencer_of.get, decision.qubits)}
        earlier = [
            struck
            for struck in shot.link_faults
            if struck.changed_bits and struck.fault.round <= decision.round + 1
        ]
        conditions = [
            struck
            for struck in earlier
            if struck.link.stage == TO_SEQUENCER
            and struck.link.listener in sequencers
            and struck.address != ORDER_WORD
        ]
        candidates = [struck for struck in conditions if struck.address == word] or conditions
        if decision.bits and not candidates:
            candidates = [struck for struck in earlier if struck.link.stage == TO_PROCESSOR]
        return [struck.fault for struck in candidates[-1:]]


def _evaluate(terms: Terms, values: Mapping[int | str, int]) -> int:
    """Evaluates a condition, in which a bit that nothing has written is 0."""
    stack = list[int]()
    for term in terms:
        if term == NOT:
            stack.append(1 ^ stack.pop())
        elif isinstance(term, int) and term in _OPERATORS:
            stack.append(_OPERATORS[term](stack.pop(), stack.pop()))
        else:
            stack.append(values.get(term, 0))
    return stack[0]
