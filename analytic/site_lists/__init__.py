"""Import a list of real sites as a scenario."""
