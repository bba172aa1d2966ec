"""Decodes a program of tasks in jobs, which hand their boundaries on to each other.

A *slice* is one round with the layers before it, or the layers that end a section with no round.
A *boundary* is what the corrections so far have done to a task at the end of one of its slices:
the Pauli frame of its qubits, and the flips of its observables and of its latest results. A job
needs only the boundaries before it, and never the path that a shot takes later.
"""
