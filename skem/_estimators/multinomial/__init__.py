"""MultinomialEM."""
