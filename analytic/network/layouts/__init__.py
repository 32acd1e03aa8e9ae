"""Makers of scenarios: hexagonal grids, towns and random networks."""
