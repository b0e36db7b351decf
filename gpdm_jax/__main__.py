"""``python -m gpdm_jax`` is the ``gpdm`` command."""

from gpdm_jax.cli import command

command()
