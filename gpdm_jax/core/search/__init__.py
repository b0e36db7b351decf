"""The partition search that every clustering estimator shares.

A model describes one step as a `Problem`, and `find_partition` does the rest.
"""

from gpdm_jax.core.search.partition import Partition, find_partition
from gpdm_jax.core.search.problem import Problem
from gpdm_jax.core.search.settings import Search, search_with

__all__ = ["Partition", "Problem", "Search", "find_partition", "search_with"]
