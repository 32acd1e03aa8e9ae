"""From an export of traffic counters to a series of volumes for each cell and slice."""
