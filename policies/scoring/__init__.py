"""Score policies, and search for a network's capacity."""
