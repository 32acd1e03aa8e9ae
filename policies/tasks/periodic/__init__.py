"""What the tasks that decide once a period share: solver, tuning, training and recording."""
