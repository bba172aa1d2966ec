"""Solves minimum-weight perfect matching in compiled code, with each shot's own weights."""
