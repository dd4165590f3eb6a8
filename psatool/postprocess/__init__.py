"""Turn fitted hits into results: energies in keV, the first interaction, laboratory positions."""
