"""Runs the conformance cases of a test that has the marker `qecloop_conformance`."""

import contextlib
import inspect
from typing import TYPE_CHECKING, Any

import pytest

from emulator.common.errors import InputError, RunError
from emulator.common.files import PathLike
from emulator.runtime.boards.address import is_cudaq
from emulator.testing.conformance.suite import check_role
from emulator.testing.junit import CaseOutcome
from emulator.testing.suites import Suite, SuiteChoice, cases_of, is_bare

if TYPE_CHECKING:
    import stim

_USAGE = '@pytest.mark.qecloop_conformance("ROLE"), or for a decoder ("decoder", CIRCUIT)'


class MarkedTest:
    """Holds the cases of one test function. All that it runs against one address form one suite."""

    def __init__(self, mark: pytest.Mark | None, config: pytest.Config) -> None:
        if mark is None:
            raise InputError(f"qecloop_case needs {_USAGE}")
        try:
            inspect.signature(self._read).bind(*mark.args, **mark.kwargs)
        except TypeError as error:
            raise InputError(f"qecloop_conformance: {error}; write {_USAGE}") from None
        self._seed: int = config.getoption("qecloop_seed")
        self._effort: int = config.getoption("qecloop_effort")
        self._read(*mark.args, **mark.kwargs)
        self._suites: list[tuple[SuiteChoice, Suite]] = []
        self._open = contextlib.ExitStack()
        config.add_cleanup(self._open.close)

    def _read(
        self,
        role: str,
        circuit: "stim.Circuit | PathLike | None" = None,
        *,
        bare: bool = False,
        cudaq: bool = False,
        reference: object = None,
        error_ratio: float = 2,
        time_limit: float | None = None,
    ) -> None:
        """Takes the marker's arguments."""
        check_role(role)
        if role == "decoder" and circuit is None:
            raise InputError(f"a decoder is made for one circuit; write {_USAGE}")
        if role != "decoder" and not (circuit is None and reference is None):
            raise InputError(f"only a decoder has a circuit and a reference; drop the {role}'s")
        if bare and role not in ("engine", "decoder"):
            raise InputError(f"a {role} cannot be on the bare link; drop bare=True")
        self._is_bare = bare or role == "decoder"
        self._is_cudaq = cudaq
        self.cases = cases_of(role, self._is_bare, (), (), self._seed, self._effort, cudaq)
        self._options: dict[str, Any] = {
            "role": role,
            "circuit": circuit,
            "reference": reference,
            "error_ratio": error_ratio,
            "time_limit": time_limit,
            "seed": self._seed,
            "effort": self._effort,
        }

    def run(
        self,
        case: Any,
        address: str | None = None,
        *,
        decoder: object = None,
        token: str | None = None,
        timeout: float = 5,
    ) -> None:
        """Passes, fails or skips the calling test."""
        try:
            choice = SuiteChoice(
                connect=address, decoder=decoder, token=token, timeout=timeout, **self._options
            )
            suite = self._suite_for(choice)
            outcome = suite.wait_for_peer() or suite.run(case)
        except (InputError, RunError) as error:
            outcome = CaseOutcome(case.name, "failed", case.rule, str(error))
        if outcome is None:
            pytest.skip("the case is for another kind of decoder, link or circuit")
        if outcome.status == "skipped":
            pytest.skip(outcome.text)
        if outcome.status == "failed":
            pytest.fail(f"rule {outcome.check}: {outcome.text}", pytrace=False)

    def _suite_for(self, choice: SuiteChoice) -> Suite:
        if is_bare(choice.role, choice.connect) != self._is_bare:
            raise InputError(
                "give the marker bare=True if, and only if, the engine's address begins with raw: "
                "or verilog:"
            )
        if is_cudaq(choice.connect) != self._is_cudaq:
            raise InputError("give the marker cudaq=True if, and only if, the address begins so")
        for known, suite in self._suites:
            if known == choice:
                return suite
        _, suite = self._open.enter_context(choice.open())
        self._suites.append((choice, suite))
        return suite
