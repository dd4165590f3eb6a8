"""Learn a read-out's response from events at unknown positions."""
