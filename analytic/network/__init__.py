"""From a scenario to the flat arrays that solvers, the simulator and policies work on."""
