"""Keeps a sweep's or a budget's progress in its folder, until the study is complete."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from emulator.common.errors import InputError, RunError
from emulator.common.files import check_folder, reserving
from emulator.runs.options import seed_or_drawn
from emulator.runs.progress import START_AFRESH, SavedProgress, this_release


class StudyProgress(SavedProgress, kw_only=True):
    """Holds the progress of one kind of study, with the names that go with that kind."""

    noun: ClassVar[str]  # as messages call the study
    file: ClassVar[str]
    outputs: ClassVar[tuple[str, ...]]  # the first is reserved while the study runs


P = TypeVar("P", bound=StudyProgress)


class StudyKeeper(Generic[P]):
    """Begins a study's `progress`, or reads it to resume. With no folder, it keeps nothing."""

    def __init__(self, kind: type[P], folder: Path | None, seed: int | None, resume: bool) -> None:
        self.path = folder / kind.file if folder else None
        self.progress = kind(seed=seed_or_drawn(seed), release=this_release())
        if resume:
            self.progress = self._read(kind, seed)
        if folder:
            check_folder(folder, [*kind.outputs, kind.file])

    def _read(self, kind: type[P], seed: int | None) -> P:
        if not self.path:
            raise InputError(f"resume needs the `out` of the {kind.noun} that was stopped")
        if not self.path.is_file():
            raise InputError(
                f"--resume: there is no {self.path}, so no {kind.noun} is unfinished there; "
                + START_AFRESH
            )
        saved = kind.read(self.path)
        if seed not in (None, saved.seed):
            raise InputError(
                f"{self.path} holds a {kind.noun} of seed {saved.seed}; give that seed, or "
                + START_AFRESH
            )
        return saved

    def another_study(self) -> InputError:
        """Returns the error for stored progress whose fingerprints are not this study's."""
        return InputError(
            f"--resume: {self.path} holds the shots of another {self.progress.noun}; give the same "
            "options as the one that was stopped, or drop --resume"
        )

    def save(self) -> None:
        if self.path:
            self.progress.write(self.path)

    @contextlib.contextmanager
    def running(self, what_is_kept: Callable[[], str]) -> Iterator[None]:
        """Removes the file if the block completes. If the block is stopped, says what is kept."""
        with contextlib.ExitStack() as stack:
            if self.path:
                stack.enter_context(reserving(self.path.with_name(self.progress.outputs[0])))
            try:
                yield
            except KeyboardInterrupt as error:
                error.__notes__ = [what_is_kept()]
                raise
            except RunError as error:
                raise RunError(f"{error}\n{what_is_kept()}") from error.__cause__
            if self.path:
                self.path.unlink(missing_ok=True)
