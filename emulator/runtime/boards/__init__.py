"""Connects boards that know only eight-byte messages: real, simulated in Verilog, or ours."""
