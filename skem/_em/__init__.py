"""The EM loop, its stopping rule and accelerators, and the algebra of information matrices."""
