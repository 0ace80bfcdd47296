"""RegressionImputer."""
