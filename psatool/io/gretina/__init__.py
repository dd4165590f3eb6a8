"""GRETINA's formats: mode 3 traces, mode 2 hits, and the detmap and gain files."""
