"""Results: counted, explained, stored, printed and drawn."""
