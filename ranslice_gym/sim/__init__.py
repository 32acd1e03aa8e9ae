"""What every task's simulator shares: arrivals, queues, state and Monte Carlo runs."""
