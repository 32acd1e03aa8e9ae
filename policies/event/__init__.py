"""The event task's baselines, and how its agents are trained."""
