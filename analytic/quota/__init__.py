"""The quota task's mathematics: carriers, their ratios, and the sharing rule."""
