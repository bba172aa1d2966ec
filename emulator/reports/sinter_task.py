"""Describes a run as sinter needs it, beside its counts."""

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from emulator.common.errors import InputError

if TYPE_CHECKING:
    import sinter

NOTHING_SCORED = (
    "has no observable with a fixed value without noise, so sinter's row would show flawless "
    "shots; add such an observable, or ask for no row"
)


class SinterTask(Struct, frozen=True):
    """Identifies a run to sinter. `identity` covers all but its seed and its count of shots."""

    identity: str
    decoder: str
    metadata: dict[str, Any]

    def stats(
        self, counts: Mapping[str, Any], seconds: float, more: Mapping[str, Any]
    ) -> "sinter.TaskStats":
        """Returns sinter's row. `counts` has a result's keys, and `more` joins the metadata."""
        import sinter

        if counts["completed"] and counts["logical_error_rate"] is None:
            raise InputError(f"{counts['circuit']} {NOTHING_SCORED}")
        metadata = {**self.metadata, **more}
        described = json.dumps([self.identity, self.decoder, metadata], sort_keys=True)
        return sinter.TaskStats(
            strong_id=hashlib.sha256(described.encode()).hexdigest(),
            decoder=self.decoder.encode(errors="backslashreplace").decode(),  # may name a file
            json_metadata=metadata,
            shots=counts["shots"],
            errors=counts["logical_errors"],
            discards=counts["failed"] + counts["discarded"],
            seconds=seconds,
        )
