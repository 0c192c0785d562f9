"""statsmodels' regressions, in and out."""
