"""The tasks: a folder for each, and what they share."""
