"""The public functions. What the commands print as warnings, these give to `warnings`."""
