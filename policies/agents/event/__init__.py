"""The event task's neural networks, over the graph of channels."""
