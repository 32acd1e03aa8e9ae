"""The quota task's baselines, and how its agents are trained."""
