"""What each task must give to scoring, training and recording."""
