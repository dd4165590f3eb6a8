"""Pulses of any shape: timing against a reference, and matching against a labelled library."""
