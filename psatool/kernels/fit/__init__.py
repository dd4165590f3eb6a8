"""The continuous fit."""
