"""The event task's mathematics: the LT, searches, exact scores and the optimum."""
