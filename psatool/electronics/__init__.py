"""The response of the read-out, and the estimators of dead channels, gains and delays."""
