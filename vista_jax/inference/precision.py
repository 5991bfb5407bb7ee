"""Full precision in a program's matrix products, asked for only where that is of use.

Accelerators lower the precision unless asked for the highest, and CPUs do not. In jax 0.12.2,
asking makes a CPU's matrix-vector products about ten times slower, and less accurate.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax

from vista_jax.models.checks import is_concrete

type Precision = Literal["highest", "default", "by_platform"]


def precision_for(leaves: list[Any]) -> Precision:
    """Returns what a program of these arguments should ask for."""
    if jax.default_backend() != "cpu":
        return "highest"
    # This transfer goes to the default device, and is traced inside a caller's `jit`.
    arrays = [jax.device_put(0), *(leaf for leaf in leaves if isinstance(leaf, jax.Array))]
    if is_concrete(arrays) and all(d.platform == "cpu" for x in arrays for d in x.devices()):
        return "default"
    # What is traced on a CPU may yet be exported for an accelerator.
    return "by_platform"


def run_at(precision: Precision, compute: Callable[[], Any]) -> Any:
    """Runs `compute`. By platform, it is traced twice, but only one of the two is compiled."""
    if precision == "by_platform":
        return jax.lax.platform_dependent(
            cpu=lambda: run_at("default", compute), default=lambda: run_at("highest", compute)
        )
    with jax.default_matmul_precision(precision):
        return compute()
