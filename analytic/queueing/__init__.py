"""Markov chains of flow counts, the KPIs, and their estimators and intervals."""
