"""The multivariate normal with holes."""
