"""Why a shot went wrong: the faults that struck it, and the chain that fooled its decoder."""
