"""Timing, and the Markdown tables that the benchmarks print."""

import importlib.metadata
import math
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Returns the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def first_and_later(function: Callable[[], Any], repeats: int = 3) -> tuple[float, float, Any]:
    """Returns the time of the first call, the median time of later ones, and the result."""
    first, result = timed(function)
    return first, statistics.median(timed(function)[0] for _ in range(repeats)), result


def compiling_and_running(function: Callable[[], Any]) -> tuple[float, float, Any]:
    """Splits the time of one call at the end of its longest compilation."""
    start, compilations = time.perf_counter(), [(0.0, 0.0)]

    def record(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compilations.append((duration_secs, time.perf_counter() - start))

    jax.monitoring.register_event_duration_secs_listener(record)
    seconds, result = timed(function)
    jax.monitoring.unregister_event_duration_listener(record)
    compiling = max(compilations)[1]
    return compiling, seconds - compiling, result


def peak_gigabytes() -> float:
    """Returns this process's peak resident memory."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def print_machine(*packages: str) -> None:
    cores = os.process_cpu_count()
    versions = [
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpyro", *packages)
    ]
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"{device}; {cores} core(s), {platform.machine()}; {', '.join(versions)}", flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if math.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def print_header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}", flush=True)


def print_row(*values: Any) -> None:
    print(f"| {' | '.join(map(_cell, values))} |", flush=True)
