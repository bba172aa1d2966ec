"""What sinter needs to know of a run, beside its counts."""

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from msgspec import Struct

if TYPE_CHECKING:
    import sinter


class SinterTask(Struct, frozen=True):
    """`identity` covers all that decides a run's shots, beside their seed and their count."""

    identity: str
    decoder: str
    metadata: dict[str, Any]

    def stats(
        self, counts: Mapping[str, Any], seconds: float, more: Mapping[str, Any]
    ) -> "sinter.TaskStats":
        """`counts` has a result's keys. `more` is added to the metadata."""
        import sinter

        metadata = {**self.metadata, **more}
        described = json.dumps([self.identity, self.decoder, metadata], sort_keys=True)
        return sinter.TaskStats(
            strong_id=hashlib.sha256(described.encode()).hexdigest(),
            decoder=self.decoder,
            json_metadata=metadata,
            shots=counts["shots"],
            errors=counts["logical_errors"],
            discards=counts["failed"] + counts["discarded"],
            seconds=seconds,
        )
