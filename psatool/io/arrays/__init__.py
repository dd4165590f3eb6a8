"""Arrays in the files of NumPy and of ROOT."""
