"""Exact scores and optima for the tasks that decide once a period."""
