"""The baselines and training that the control and quota tasks share."""
