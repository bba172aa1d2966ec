"""Presents the emulator to the vendor's driver as ten modules on Ethernet."""
