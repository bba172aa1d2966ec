"""Judges a recorded history, one shot at a time.

It imports nothing from the rest of qecloop and reads frames as plain msgpack values, so that a
mistake in the emulator cannot hide in code that both share.
"""
