"""The response of the read-out, and what is wrong with a run."""
