"""Runs nodes as Ray actors, on a Ray of our own or on a cluster."""
