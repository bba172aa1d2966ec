"""Defines what an OpenQASM file may hold, and the error that refuses the rest."""

MAX_CHARACTERS = 1 << 20
MAX_NESTING = 24  # of blocks, of brackets, and of gates that call other gates
MAX_OPERATORS = 200  # of one statement, as the parser recurses for each
MAX_BLOCK_TOKENS = 200_000
MAX_STEPS = 500_000  # statements, operands and gates, with loops and definitions written out
MAX_QUBITS = 100_000
MAX_LOOP_PASSES = 10**9
MAX_WHILE_PASSES = 1000  # that a pragma may allow
# The default, where `while` loops nest 1, 2, 3 or more deep. The compiler writes out every pass.
WHILE_PASSES = (32, 20, 10, 5)


class QasmError(Exception):
    """The text says what is wrong, with the remedy. The statement around it fills in `line`."""

    def __init__(self, problem: str, line: int = 0) -> None:
        super().__init__(problem)
        self.line = line


class StepCounter:
    """Counts the translator's work, so that no file takes unbounded time or memory."""

    def __init__(self) -> None:
        self.spent = 0

    def check(self, steps: int) -> None:
        if self.spent + steps > MAX_STEPS:
            raise QasmError(
                f"with its loops and gate definitions written out, a file may have {MAX_STEPS:,} "
                "statements, operands and gates; shorten it"
            )

    def spend(self, steps: int) -> None:
        self.check(steps)
        self.spent += steps
