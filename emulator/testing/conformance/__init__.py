"""Tests a peer from outside, with cases keyed to the rules of docs/wire.md and docs/roles.md."""
