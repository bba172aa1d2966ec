"""Provides what all folders need: errors, text for people, files and random numbers."""
