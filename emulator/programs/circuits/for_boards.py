"""What of a program the bare link has no message for."""

from emulator.circuit.tree import Circuit
from emulator.common.errors import InputError
from emulator.programs.circuits.unrolling import Sections

_REMEDY = "write the decoder as a stream"


def check_for_a_board(circuit: Circuit, sections: Sections, has_gaps: bool) -> None:
    if has_gaps:
        raise InputError(
            "a bare board cannot give the gaps that decoder.min_gap_db needs; drop it, or "
            + _REMEDY
        )
    if sections.branching_line:
        circuit.refuse(
            sections.branching_line,
            "a bare board cannot be told that a block with if= is skipped, or that one with retry "
            f"is played again; put the condition on its gates, or {_REMEDY}",
        )
    waits = 0
    for section in sections.all:
        if (waits := section.varies + waits * (not section.asks)) > 1:
            raise InputError(
                f"{circuit.name}: a bare board cannot be told the lengths of two waits with no "
                f"request between them; wait for both verdicts in one until=, or {_REMEDY}"
            )
