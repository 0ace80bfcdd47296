"""VarianceComponentsEM."""
