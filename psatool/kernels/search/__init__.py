"""The grid search, and the windowing and projection that it shares with the fit."""
