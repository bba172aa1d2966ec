"""The paper's three-qubit bit-flip code: its protocols, its decoders and its exact curves."""
