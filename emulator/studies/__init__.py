"""Many runs on one warm rack: sweeps, budgets and calibrations."""
