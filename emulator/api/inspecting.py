"""The jobs that run no shots: making circuits, and showing racks, tables and programs."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from emulator.common.arguments import check_type, whole_number
from emulator.common.errors import InputError, warn_caller
from emulator.common.files import PathLike
from emulator.config.circuit_rack import load_circuit_rack
from emulator.config.dotted import dotted
from emulator.config.load import RackChoice
from emulator.config.schema import Line
from emulator.config.writing import to_toml
from emulator.instruments.engines import MAX_TABLE_CYCLES
from emulator.paper.bitflip.decoders import choose
from emulator.paper.qgl.lab import import_lab
from emulator.paper.rack import load_rack
from emulator.programs.sequence_files import read_sequence
from emulator.reports.listing import listing
from protocol.errors import ProtocolError

if TYPE_CHECKING:
    import stim


def generate(
    experiment: str,
    *,
    code: str = "surface",
    distance: int = 3,
    rounds: int | None = None,
    steps: int = 4,
    error: float = 0.001,
    state: str = "10",
    patches: int = 4,
    seed: int = 0,
    source: PathLike | None = None,
) -> "stim.Circuit":
    """Returns an experiment as a Stim circuit, as `qecloop generate` prints it.

    Args:
        experiment: memory, feed-forward, teleport-s, teleport-t, teleport-t-as-s,
            lattice-surgery, logical or machine.
        code: surface or repetition.
        distance: The distance of the code, which is odd.
        rounds: How many rounds a patch is kept for. By default it is the distance.
        steps: How often feed-forward hands its bit on, how many T gates teleport-t applies, or
            how many layers of gates machine has.
        error: The chance of each kind of fault.
        state: The states of lattice-surgery's control and target: two of 0 and 1, or of + and -.
        patches: How many logical qubits machine has.
        seed: Chooses the gates of machine.
        source: The OpenQASM file that logical turns into tasks, as `--from` gives it.

    ```py
    circuit = qecloop.generate("memory", distance=3, rounds=5)
    assert circuit.num_detectors == 40
    ```
    """
    import stim

    from emulator.programs.circuits.experiments import Experiment

    options = code, distance, rounds, steps, error, state, patches, seed, source
    return stim.Circuit(Experiment(experiment, *options).text())


def from_qasm(text: str) -> "stim.Circuit":
    """Translates OpenQASM 2 or 3 into a Stim circuit with tags, which runs as the file does.

    Args:
        text: The program, as `qiskit.qasm3.dumps` or `qiskit.qasm2.dumps` gives it.

    ```py
    circuit = qecloop.from_qasm("OPENQASM 3.0; qubit[1] q; bit[1] c; c[0] = measure q[0];")
    assert "M[into=c_0] 0" in str(circuit)
    ```
    """
    # Imported here, so that the paper's rack does not wait for Stim.
    import stim

    from emulator.circuit.qasm.translation import stim_text
    from emulator.circuit.tree import SourceFile

    check_type(False if text is None else text, str, "text", "the text of an OpenQASM program")
    file = SourceFile.of("the OpenQASM text", text.removeprefix("\ufeff"))
    return stim.Circuit(stim_text(file))


def config(
    rack: PathLike | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    ideal: bool = False,
    circuit: bool = False,
    from_qgl: PathLike | None = None,
    qubits: Iterable[str] | None = None,
) -> str:
    """Returns the effective rack as the text of a rack file, as `qecloop config` prints it.

    With `circuit`, it is the rack that a Stim circuit runs on. The rest is as for `Rack`.

    ```py
    text = qecloop.config(circuit=True, settings={"decoder.job_ns": 1000})
    assert "job_ns = 1000" in text
    ```
    """
    choice = RackChoice(rack, {}, ideal).changed(settings)
    if qubits and not from_qgl:
        raise InputError("--qubits chooses among a channel library's; give --from-qgl too")
    if circuit and from_qgl:
        raise InputError("a channel library describes no circuit's rack; drop one of the options")
    if circuit:
        return to_toml(load_circuit_rack(choice))
    lab = import_lab(from_qgl, qubits) if from_qgl else None
    effective, comments = load_rack(*choice._replace(base=lab)), lab.comments if lab else {}
    if lab and any(choice[:3]):  # a value that the user has given is not assumed
        before, after = (dotted(table.model_dump()) for table in (load_rack(base=lab), effective))
        comments = {k: text for k, text in comments.items() if before.get(k) == after.get(k)}
    for text in effective.warnings or ():
        warn_caller(f"the rack {text}")
    return to_toml(effective, comments)


def table(
    cycles: int = 8,
    *,
    decoder: PathLike = "matching",
    rack: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    ideal: bool = False,
) -> NDArray[np.uint8]:
    """Returns the correction word for each of the paper's 4^cycles syndromes, as `qecloop table`.

    `decoder` is matching, likelihood, or a table's file. Only likelihood depends on the rack.

    ```py
    corrections = qecloop.table(cycles=2)
    assert len(corrections) == 16 and corrections[0] == 0
    ```
    """
    whole_number(cycles, "--cycles, for a table,", 1, MAX_TABLE_CYCLES)
    (words,) = choose(
        decoder, load_rack(*RackChoice(rack, {}, ideal).changed(settings)), cycles
    ).tables
    return np.frombuffer(words, np.uint8).copy()


def disasm(
    file: PathLike, *, rack: PathLike | None = None, settings: Mapping[str, Any] | None = None
) -> str:
    """Returns the listing of one instrument's sequence file, as `qecloop disasm` prints it.

    If the file's name ends in that of one of the rack's sequencers, its pulses are named too.

    ```py
    qecloop.Rack(backend="local").emit("dec", "programs", cycles=2)
    assert "WAVEFORM" in qecloop.disasm("programs/dec-APS1.aps2")
    ```
    """
    from emulator.programs.circuits.emitted import read_meanings

    path = Path(file)
    line = line_of(path, RackChoice(rack).changed(settings))
    try:
        return "\n".join(listing(read_sequence(path), line, read_meanings(path)))
    except ProtocolError as error:
        raise InputError(f"{file}: {error}") from None


def line_of(file: Path, rack: RackChoice) -> Line | None:
    """Returns the wiring of the sequencer in whose name the file's name ends."""
    lines = load_rack(*rack).sequencers
    return lines.get(max((n for n in lines if file.stem.endswith(f"-{n}")), key=len, default=""))
