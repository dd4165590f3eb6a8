"""`correct` against a given reference, for one block of traces."""
