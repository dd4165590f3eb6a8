"""The monitor, which finds the faults in one crystal's traces and proposes corrections."""
