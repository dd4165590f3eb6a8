"""How good the results are: scores, plots and the paper's studies."""
