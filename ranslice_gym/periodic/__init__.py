"""What the control and quota tasks share, since both decide once a period."""
