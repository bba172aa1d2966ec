"""Writes the circuits that `qecloop generate` prints."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real

import stim

from emulator.circuit.tags import MAX_OBSERVABLES
from emulator.common.arguments import whole_number
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import nearest
from emulator.programs.circuits.lattice_surgery import STATES, cnot_lines
from emulator.programs.circuits.patches import Patch, repetition_patch, surface_patch
from emulator.programs.circuits.tasks.graph import MAX_PATCHES, MAX_TASKS
from emulator.programs.circuits.tasks.logical_gates import WAITING_GATES, LogicalWriter
from emulator.programs.circuits.tasks.workloads import Workload, random_workload, read_workload
from emulator.programs.circuits.teleport_t import TeleportedT
from emulator.programs.circuits.writer import CircuitWriter
from protocol.wire.message import DECODED_WORDS

CODES = {"surface": 101, "repetition": 5001}  # with the largest distance of each
DEFAULT_STEPS, DEFAULT_STATE, DEFAULT_PATCHES = 4, "10", 4
WITH_STEPS = ("feed-forward", "teleport-t", "teleport-t-as-s", "machine")
_STIM_TASKS = {"surface": "surface_code:rotated_memory_z", "repetition": "repetition_code:memory"}
_STIM_NOISE = (
    "after_clifford_depolarization",
    "before_round_data_depolarization",
    "before_measure_flip_probability",
    "after_reset_flip_probability",
)


@dataclass(frozen=True)
class Experiment:
    """Holds the options of `qecloop generate`. `rounds` is the distance unless it is given."""

    name: str
    code: str = "surface"
    distance: int = 3
    rounds: int | None = None
    steps: int = DEFAULT_STEPS
    error: float = 0.001
    state: str = DEFAULT_STATE
    patches: int = DEFAULT_PATCHES
    seed: int = 0
    source: PathLike | None = None  # the logical circuit

    def text(self) -> str:
        """Returns the circuit.

        Its first line has the options, which `--sinter` keeps as metadata.
        """
        self._check()
        steps = f",steps={self.steps}" if self.name in WITH_STEPS else ""
        if self.name == "lattice-surgery":
            steps += f",state={self.state}"
        if self.name == "machine":
            steps += f",patches={self.patches},seed={self.seed}"
        options = f"code={self.code},d={self.distance},r={self._rounds}{steps},p={self.error!r}"
        return "\n".join([f"# experiment={self.name},{options}", *EXPERIMENTS[self.name](self), ""])

    @property
    def _rounds(self) -> int:
        return self.distance if self.rounds is None else self.rounds

    def _check(self) -> None:
        if self.name not in EXPERIMENTS:
            raise InputError(
                f"{self.name!r:.60} is no experiment; {nearest(self.name, EXPERIMENTS)}"
            )
        if self.code not in CODES:
            raise InputError(
                f"--code {self.code!r:.60} is no code; {nearest(str(self.code), CODES)}"
            )
        if whole_number(self.distance, "--distance", 3, CODES[self.code]) % 2 == 0:
            raise InputError(f"--distance must be odd, got {self.distance}")
        whole_number(self._rounds, "--rounds", 1, 10**9)
        whole_number(self.steps, "--steps", 1, DECODED_WORDS)
        if not (isinstance(self.error, Real) and 0 <= self.error <= 0.5):
            raise InputError(f"--error must be from 0 to 0.5, got {self.error!r:.60}")
        if self.name.startswith("teleport") and self.code == "repetition":
            raise InputError(
                f"{self.name} teleports a phase, which a repetition code does not protect; "
                "use --code surface"
            )
        if self.name in ("lattice-surgery", "logical", "machine") and self.code != "surface":
            raise InputError(f"{self.name} merges surface codes; use --code surface")
        if self.name == "logical" and self.source is None:
            raise InputError("logical needs a circuit; write `generate logical --from FILE.qasm`")
        whole_number(self.patches, "--patches", 1, MAX_PATCHES)
        whole_number(self.seed, "--seed", 0, 2**64 - 1)
        if self.name == "lattice-surgery" and self.state not in STATES:
            raise InputError(
                "--state must be the control's and the target's: two of 0 and 1, or two of + and "
                f"-, as in 10 or +-, got {self.state!r:.60}"
            )

    def _patch(self, number: int) -> Patch:
        """Returns a patch. The second lies below the first, with one row between them."""
        size = self.distance
        if self.code == "repetition":
            return repetition_patch(2 * number, size)
        return surface_patch(number * (size + 1), size, size)

    def _memory(self) -> list[str]:
        """Returns Stim's own circuit.

        Stim leaves out channels of probability 0, and a file with no channel gets the rack's
        noise. So the channels are generated with a probability of 1/2, and then given theirs.
        """
        noise, task = dict.fromkeys(_STIM_NOISE, 0.5), _STIM_TASKS[self.code]
        circuit = stim.Circuit.generated(task, distance=self.distance, rounds=self._rounds, **noise)
        return [str(circuit).replace("(0.5)", f"({self.error!r})")]

    def _feed_forward(self) -> list[str]:
        """Hands a logical 1 from patch to patch, so that every observable should be 1."""
        current, other = self._patch(0), self._patch(1)
        writer = CircuitWriter([current, other], self.error)

        def read_out(patch: Patch, observable: int) -> None:
            writer.include(observable, writer.read_out(patch, "Z"))

        writer.prepare(current)
        writer.gate("X", current.logical["X"])
        writer.rounds(current.checks, self._rounds)
        for step in range(self.steps):
            writer.lines.append("TICK")
            writer.prepare(other)
            writer.round(other.checks, partial(read_out, current, step))
            writer.wait(other.checks, step)
            writer.gate(f"X[if=L{step}]", other.logical["X"])
            current, other = other, current
        writer.lines.append("TICK")
        read_out(current, self.steps)
        return writer.lines

    def _teleport_s(self) -> list[str]:
        """Teleports an S gate: measures ZZ of a patch in + and one in Y, then the second's X.

        L0 is the parity of those results, and a logical Z by it leaves the first patch in Y, which
        L1 checks. L0 is random, so Pauli targets say what counts as its flip.
        """
        data, ancilla, size = self._patch(0), self._patch(1), self.distance
        # The merge measures the Z of the two rows beside the seam.
        data = data._replace(logical=data.logical | {"Z": data.data[-size:]})
        merged = surface_patch(0, 2 * size + 1, size)
        apart, seam = data.checks + ancilla.checks, merged.data[size * size :][:size]
        joining = [
            check.ancilla
            for check in merged.checks
            if check.ancilla not in {other.ancilla for other in apart}
        ]
        writer = CircuitWriter([merged], self.error)
        writer.lines.append(
            "# The states + and Y are prepared, and Y is checked, by noiseless MPPs."
        )
        for patch in (data, ancilla):
            writer.gate("RX", patch.data)
        signs = [writer.project(ancilla, "Y"), writer.project(data, "X")]
        for observable in (0, 1):
            writer.include_logical(observable, data, "Z")
        writer.include(0, signs)
        writer.reset([check.ancilla for check in apart])
        writer.round(apart)
        writer.lines.append("TICK")
        writer.reset(seam, "X")
        writer.reset(joining)
        first = writer.round(merged.checks)
        writer.include(0, [first[ancilla_place] for ancilla_place in joining])
        writer.rounds(merged.checks, self._rounds - 1)
        writer.lines.append("TICK")
        results = writer.measure(seam, "X")
        writer.shrink(merged, apart, results)
        writer.include(0, [results[seam[0]]])
        for observable in (0, 1):
            writer.include_logical(observable, data, "X")
        writer.rounds(apart, self._rounds - 1)
        writer.round(data.checks, lambda: writer.include(0, writer.read_out(ancilla, "X")))
        writer.wait(data.checks, 0)
        writer.gate("Z[if=L0]", data.logical["Z"])
        writer.lines.append("TICK")
        writer.include(1, [writer.project(data, "Y")])
        return writer.lines

    def _teleport_t(self, gate: str = "S[T]") -> list[str]:
        return TeleportedT(self.distance, self._rounds, self.steps, self.error, gate).lines()

    def _lattice_surgery(self) -> list[str]:
        return cnot_lines(self.distance, self._rounds, self.state, self.error)

    def _logical(self) -> list[str]:
        assert self.source is not None
        return self._as_tasks(read_workload(self.source), "shorten the circuit")

    def _machine(self) -> list[str]:
        workload = random_workload(self.patches, self.steps, self.seed)
        return self._as_tasks(workload, "use fewer --patches or --steps")

    def _as_tasks(self, workload: Workload, remedy: str) -> list[str]:
        qubits, gates, readouts = workload
        observables = sum(gate.name in WAITING_GATES for gate in gates) + len(readouts)
        for count, what, most in (
            (observables, "verdicts and bits", MAX_OBSERVABLES),
            (qubits, "patches", MAX_PATCHES),
            (3 * len(gates) + qubits + len(readouts), "tasks at most", MAX_TASKS),
        ):
            if count > most:
                raise InputError(f"this needs {count:,} {what}, and may have {most:,}; {remedy}")
        return LogicalWriter(qubits, self.distance, self._rounds, self.error).lines(gates, readouts)


EXPERIMENTS: dict[str, Callable[[Experiment], list[str]]] = {
    "memory": Experiment._memory,
    "feed-forward": Experiment._feed_forward,
    "teleport-s": Experiment._teleport_s,
    "teleport-t": Experiment._teleport_t,
    "teleport-t-as-s": partial(Experiment._teleport_t, gate="S"),
    "lattice-surgery": Experiment._lattice_surgery,
    "logical": Experiment._logical,
    "machine": Experiment._machine,
}
