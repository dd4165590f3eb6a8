"""One crystal through a whole run: what is wrong with its traces, and what can be mended."""
