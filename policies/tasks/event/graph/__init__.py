"""The algorithm that trains the graph agent."""
