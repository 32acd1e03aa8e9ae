"""The neural networks of graph-pg, with a node per channel and weights for any size."""
