"""Connects components over a socket or a serial port: theirs to our ring, ours to theirs."""
