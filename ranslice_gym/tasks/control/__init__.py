"""The control task: divide each cell among its slices, once a period."""
