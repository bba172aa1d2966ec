"""Compiles programs of tasks, which play side by side on their own sequencers."""
