"""Many runs on one warm rack: sweeps, the paper's campaign, and exports."""
