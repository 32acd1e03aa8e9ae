"""The quota task's neural network, over the graph of slices."""
