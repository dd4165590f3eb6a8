"""Separate two pulses in one trace, so that the ordinary fit can take each alone."""
