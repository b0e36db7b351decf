"""Turns for the programs that would deadlock if every core ran one.

On a CPU, jaxlib divides a large batch of factorisations among the threads of XLA's pool, and waits
for them in a thread of that same pool. If all of its threads wait like this, none does the work.
"""

import math
import re
import threading
from typing import Any

from gpdm_jax.runtime.machine import core_count

# A batch of fewer operations stays in one thread. The count errs on the safe side.
DIVIDED_FROM = 20_000
FACTORISATION = re.compile(r"@lapack_\w+\(.* : \((tensor<.*?)\) ->")
# Such a program holds this while it runs, so that one thread of the pool stays free.
TURN = threading.Semaphore(max(core_count() - 1, 1))


def waits_on_pool(lowered: Any) -> bool:
    """Whether a program has a batch of factorisations that is large enough to be divided."""
    for operands in FACTORISATION.findall(lowered.as_text()):
        for sizes in re.findall(r"tensor<((?:\d+x){3,})", operands):
            *batch, rows, columns = map(int, sizes.split("x")[:-1])
            count = math.prod(batch)
            if count > 1 and count * rows * columns * max(rows, columns) >= DIVIDED_FROM:
                return True
    return False
