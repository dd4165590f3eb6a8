"""`locate`, for one block of traces."""
