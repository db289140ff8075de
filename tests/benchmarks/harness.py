"""Timing a job in a process of its own, so that its peak memory is its own too."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    value: Any


def measure(setup, *arguments, repeats=1):
    """Call ``setup(*arguments)`` untimed, and return the best time of the job that it returns."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, setup, arguments, repeats).result()


def _timed(setup, arguments, repeats):
    job, times = setup(*arguments), []
    for _ in range(repeats):
        start = time.perf_counter()
        value = job()
        times.append(time.perf_counter() - start)
    return Measured(min(times), _peak_megabytes(), value)


def _peak_megabytes():
    # On Linux, getrusage would also count the parent's memory at the time of the spawn.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def show(name, ours, baseline=None, target=None, runs=1, note=""):
    text = f"{name:<44} {ours.seconds:9.4g} s {ours.megabytes:6.0f} MB"
    if baseline is not None:
        ratio = runs * baseline.seconds / ours.seconds
        verdict = "met" if ratio >= target else "MISSED"
        text += f" | baseline {baseline.seconds:8.4g} s {baseline.megabytes:6.0f} MB"
        text += f" | {ratio:6.1f} times (target {target}: {verdict})"
    print(f"{text} {note}".rstrip(), flush=True)


def machine():
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "cvxpy")
    )
    processor = f"{platform.machine()}, {os.cpu_count()} cores"
    return f"{processor}, Python {platform.python_version()}, {libraries}"
