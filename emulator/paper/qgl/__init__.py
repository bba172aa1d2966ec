"""Programs that QGL compiled, and the channel libraries of the labs that they come from."""
