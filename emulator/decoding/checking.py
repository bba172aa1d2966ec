"""Finds out, before anything starts, whether the chosen decoder can follow a circuit."""

from collections.abc import Iterator

import sinter
import stim
from msgspec.structs import replace

from emulator.circuit.for_stim import StimWriter
from emulator.circuit.gates import CORRELATED
from emulator.circuit.operation import Operation
from emulator.common.caches import Cache
from emulator.common.errors import InputError
from emulator.decoding.faults import FaultModel, NoModelError
from emulator.decoding.gap_matcher import GapMatcher
from emulator.decoding.gaps import GapFinder, slab_overlap, window_for_gaps
from emulator.decoding.layout import ShotPath
from emulator.decoding.models import ErrorModels
from emulator.decoding.passes import whole_model
from emulator.decoding.plan import DecodingPlan, PartPlan, needs_graph
from emulator.decoding.window_models import NOT_A_GRAPH
from emulator.decoding.windows import Windows

_RETRIES_TRIED = 2


class UndecodableError(ValueError):
    """The decoder cannot follow a circuit. `culprit` is an operation at fault, if one is known."""

    def __init__(self, text: str, culprit: Operation | None = None) -> None:
        super().__init__(text)
        self.culprit = culprit


def check_installed(name: str) -> None:
    """Refuses a decoder that sinter knows, but whose package is not installed."""
    if name in sinter.BUILT_IN_DECODERS and name != "pymatching":
        try:
            dem = stim.DetectorErrorModel("error(0.1) D0 L0")
            sinter.BUILT_IN_DECODERS[name].compile_decoder_for_dem(dem=dem)
        except NotImplementedError:
            pass
        except Exception as error:
            raise InputError(f"--decoder {name}: {' '.join(str(error).split())}") from None


def check_decodable(plan: DecodingPlan, usual_passes: list[int]) -> None:
    """Raises UndecodableError. It tries the usual waits, with all verdicts 0 and all 1."""
    models = ErrorModels(plan, plan.needs_coordinates)
    windows, matchers = Windows(plan.decoder), Cache[GapMatcher]()
    lengths = [min(max(passes, 2), 9) for passes in usual_passes]
    # The variables after the observables' are the orders to retry, of which a few are enough.
    for true_variables in (frozenset[int](), frozenset(range(plan.observables + _RETRIES_TRIED))):
        path = ShotPath(plan.passes_where(true_variables, lengths), true_variables)
        made = (
            request for request in plan.requests if plan.logic.holds(request.guard, true_variables)
        )
        parts = [part for request in made for part in request.parts]
        # A component's last part has all the faults of its others, though not their observables.
        first, last = ({part.component: part for part in row} for row in (parts[::-1], parts))
        for part in dict.fromkeys([*first.values(), *last.values()]):
            try:
                played = models.played(part, path).span.rounds
            except NoModelError as error:
                text = f"Stim cannot make an error model of this: {error}; correct it, or give "
                raise UndecodableError(f"{text}--decoder none", _unmodelled(plan)) from None
            if needs_graph(plan.decoder) and not played.is_split:
                text = f"{NOT_A_GRAPH}; choose another --decoder, or --decoder none"
                raise UndecodableError(text, next(_too_wide(models, part, path), None))
            try:
                if plan.needs_gaps:
                    window = plan.window or window_for_gaps(played)
                    jobs = windows.jobs(played, window, shortest_run=slab_overlap(played))
                    GapFinder(played, jobs, len(part.observables), matchers)
                elif plan.window and plan.window.parallel:
                    windows.jobs(played, plan.window)
            except NoModelError as error:
                raise UndecodableError(str(error)) from None


def _unmodelled(plan: DecodingPlan) -> Operation | None:
    """Returns the first noise channel that Stim cannot model, even by itself."""
    for layer in plan.layers:
        previous = ""
        for operation in (line.operation for line in layer.lines):
            if operation.name == "ELSE_CORRELATED_ERROR" and previous not in CORRELATED:
                return operation
            if (previous := operation.name).startswith(("DEPOLARIZE", "PAULI_CHANNEL")):
                try:
                    whole_model(stim.Circuit(StimWriter(()).line(operation)))
                except NoModelError:
                    return operation
    return None


def _too_wide(models: ErrorModels, part: PartPlan, path: ShotPath) -> Iterator[Operation]:
    """Yields the noise channels whose faults Stim cannot split into edges."""
    channels: dict[Operation, int] = {}

    def numbered(channel: Operation) -> Operation:
        return replace(channel, tag=str(channels.setdefault(channel, len(channels))))

    circuit = models.circuit(part, path, numbered)
    try:
        dem = circuit.detector_error_model(
            decompose_errors=True,
            approximate_disjoint_errors=True,
            ignore_decomposition_failures=True,
        )
    except ValueError:
        dem = whole_model(circuit).dem
    for piece, _ in FaultModel(dem).pieces:
        for fault in piece.contents.faults:
            if any(len(symptom.detectors) > 2 for symptom in fault.symptoms):
                yield [*channels][int(fault.tag)]
