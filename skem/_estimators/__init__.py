"""scikit-learn's face: check the input, fit a model, and name the results."""
