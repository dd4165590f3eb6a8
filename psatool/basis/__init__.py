"""The basis: reference signals, prepared for searching."""
