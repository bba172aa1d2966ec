"""The device, its receivers and their links, driven by a controller of the user's."""
