"""The event task's dynamics and spaces."""
