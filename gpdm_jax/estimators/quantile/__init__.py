"""Quantile regression with two groupings: its design, its search and its exact solver."""
