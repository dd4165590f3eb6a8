"""What follows the fit, event by event: corrected energies, and the first interaction."""
