"""Runs the ring in one process, on Ray, and over sockets."""

import emulator

emulator._import_our_protocol()
