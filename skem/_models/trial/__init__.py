"""A multi-trait trial: fixed factors + a random group effect + residual."""
