"""The rack as the vendor's driver sees it: ten modules on Ethernet, with the emulator behind."""
