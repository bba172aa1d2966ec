"""Stress tests, the conformance suite, and the checker that reads recorded histories."""
