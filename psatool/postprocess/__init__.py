"""From the hits that the fit finds to the results that are written."""
