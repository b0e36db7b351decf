"""The progress bar of long runs."""

import sys
from typing import Any

# A run that ends within this many seconds shows no bar.
PATIENCE = 2.0


def progress_bar(total: int, label: str, wanted: bool) -> Any:
    """A tqdm bar that stays silent unless someone is watching a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total, desc=label, disable=not (wanted and watched), delay=PATIENCE, leave=False
    )
