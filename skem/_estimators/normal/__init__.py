"""MissingMVNEstimator, and the fit that SelectionIndex shares."""
