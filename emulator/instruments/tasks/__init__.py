"""The processor's threads and the decoder nodes, which run a program of tasks.

Tasks share the decoders, so what one of them may do next can depend on what another has yet to do.
No instrument guesses. Each promises a time before which it will send nothing more, and acts only
where the promises that it has been given leave no doubt. Those promises are no part of the emulated
rack, and take no virtual time.
"""
