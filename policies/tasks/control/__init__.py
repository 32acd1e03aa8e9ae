"""The control task's baselines, solvers, training and episode files."""
