"""The elementary functions from which driving laws are written.

A law that uses only arithmetic and these functions runs unchanged on NumPy arrays, in the
compiled stepper (``simulation.lanes`` supplies them there) and on symbols in the proofs.
"""

from typing import Any

import numpy as np


def minimum(a: Any, b: Any) -> Any:
    return np.minimum(a, b)


def maximum(a: Any, b: Any) -> Any:
    return np.maximum(a, b)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(condition, if_true, if_false)


def sqrt(x: Any) -> Any:
    return np.sqrt(x)


def power(base: Any, exponent: Any) -> Any:
    return np.power(base, exponent)


def cos_pi(x: Any) -> Any:
    """Return cos(πx). The compiled form is valid for 0 <= x <= 1 only."""
    return np.cos(np.pi * x)


def clip(x: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(x, low), high)
