"""The quota task's dynamics and spaces."""
