"""The grid methods, and the projection that they share with the fit."""
