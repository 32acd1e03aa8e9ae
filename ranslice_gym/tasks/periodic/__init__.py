"""What the tasks that decide once a period share."""
