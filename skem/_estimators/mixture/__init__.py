"""GaussianMixtureEM."""
