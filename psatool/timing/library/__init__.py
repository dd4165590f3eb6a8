"""Matching pulses of any shape against a labelled library."""
