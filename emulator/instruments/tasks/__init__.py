"""Implements the processor's threads and the decoder nodes, which run a program of tasks.

Tasks share the decoders, so what one of them may do next can depend on what another has yet to do.
This is therefore a conservative discrete-event simulation. Each instrument promises a time before
which it will send nothing more, with the least time of a job as its lookahead. It acts only where
the promises that it has been given leave no doubt. Those promises take no virtual time.
"""
