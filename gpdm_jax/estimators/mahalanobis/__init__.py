"""Clustering in the Mahalanobis metric: whitening, candidate slopes and their rounds."""

from gpdm_jax.estimators.mahalanobis.estimator import MahalanobisFit, mahalanobis

__all__ = ["MahalanobisFit", "mahalanobis"]
