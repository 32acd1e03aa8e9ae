"""The quota task: its baselines, and what scoring, training and recording ask of it."""
