"""Accuracy on the user's own data: withhold real observations, predict them, and compare."""
