"""`python -m emulator` is the qecloop command."""

from emulator.cli import main

main()
