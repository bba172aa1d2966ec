"""A circuit as typed objects, which the compiler, the simulator and the decoder all share."""
