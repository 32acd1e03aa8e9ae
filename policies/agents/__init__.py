"""Trained agents: their neural networks, how they act, and their files."""
