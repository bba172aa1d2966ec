"""The logical errors of matching that commits old rounds, beside matching each whole history."""

import sinter

import qecloop

PROGRAMS = (
    ("teleport-t", {"distance": 3, "steps": 3, "error": 0.003}, 6000),
    ("teleport-t-as-s", {"distance": 3, "steps": 8, "error": 0.004}, 10_000),
    ("teleport-t-as-s", {"distance": 5, "steps": 4, "error": 0.005}, 5000),
)


class WholeHistories(sinter.Decoder):
    """qecloop does not know this as PyMatching, and so gives it every round at each request."""

    def compile_decoder_for_dem(self, *, dem):
        return sinter.BUILT_IN_DECODERS["pymatching"].compile_decoder_for_dem(dem=dem)


with qecloop.Rack(backend="local") as rack:
    for name, options, shots in PROGRAMS:
        circuit, errors = qecloop.generate(name, **options), []
        for decoder in ("pymatching", WholeHistories()):
            errors.append(
                rack.circuit(circuit, shots=shots, seed=1, decoder=decoder).logical_errors
            )
        print(f"{name}, {options}, {shots:,} shots: {errors[0]:,} errors; whole: {errors[1]:,}")
