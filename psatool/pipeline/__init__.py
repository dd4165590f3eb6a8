"""From file to file: blocks, threads, many files and clusters."""
