"""The control task's dynamics and spaces."""
