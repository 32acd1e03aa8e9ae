"""The event task's baselines, solvers, training and episode files."""
