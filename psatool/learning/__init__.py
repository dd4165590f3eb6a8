"""Fit a crystal's physics and its read-out's response to events at unknown positions."""
