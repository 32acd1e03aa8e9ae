"""The control task's mathematics: pools of channels, and their divisions."""
