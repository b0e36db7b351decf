"""The pairwise fused lasso: its solver, its path of penalties, and splines in time."""
