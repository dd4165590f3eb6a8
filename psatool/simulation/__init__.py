"""The simulator: a crystal's geometry, fields, charge drift and pulses."""
