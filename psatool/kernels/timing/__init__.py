"""The shift against a given reference."""
