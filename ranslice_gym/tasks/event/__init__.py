"""The event task: choose each slice's channels whenever a flow arrives or ends."""
