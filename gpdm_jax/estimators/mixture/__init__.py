"""Finite mixtures of panel regressions."""
