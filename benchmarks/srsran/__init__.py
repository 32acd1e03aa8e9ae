"""The quota task against the scheduler of srsRAN."""
