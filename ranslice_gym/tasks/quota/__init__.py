"""The quota task: slices share a carrier under ratios that a controller sets once a period."""
