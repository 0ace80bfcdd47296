"""SelectionIndex."""
