"""Makes many runs on one warm rack: sweeps, budgets and calibrations."""
