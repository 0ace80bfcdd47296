"""The mathematics of each model: statistics of a block, M-step and information."""
