"""Draws scenarios from a seed, has each history checked, and shrinks what fails."""
