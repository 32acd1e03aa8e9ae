"""What scoring, training and recording need of each task: a folder for each."""
