"""Takes an object of the calling program's to an actor."""

import sys
from typing import NamedTuple

from emulator.common.errors import InputError, RunError
from emulator.common.text import printable
from emulator.runtime.ray.embedded import import_ray

_REMEDY = 'name it as "MODULE:OBJECT", or use the local backend'


class Parcel(NamedTuple):
    """Holds a pickled decoder, with the folders from which its class may be imported."""

    pickled: bytes
    folders: list[str]

    @classmethod
    def of(cls, decoder: object) -> "Parcel":
        import_ray()
        from ray import cloudpickle

        try:
            return cls(cloudpickle.dumps(decoder), list(sys.path))  # type: ignore[no-untyped-call]
        except Exception as error:
            raise InputError(
                f"Ray cannot copy the decoder to its actors: {printable(error)}; {_REMEDY}"
            ) from None

    def open(self) -> object:
        from ray import cloudpickle

        sys.path += [folder for folder in self.folders if folder not in sys.path]
        try:
            return cloudpickle.loads(self.pickled)
        except Exception as error:
            raise RunError(
                f"the decoder's actor cannot load it: {printable(error)}; {_REMEDY}"
            ) from None
