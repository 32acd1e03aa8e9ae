"""The quota task's neural network, whose weights fit any cells and slices."""
