"""A real cell: slices share its carrier under dedicated, minimum and maximum ratios."""
