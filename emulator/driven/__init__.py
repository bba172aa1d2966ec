"""Lets a user's controller drive the device, its receivers and their links."""
