"""How much the drivers amplify waves, and where that outruns double precision."""

import numpy as np

from mtcontrol.checks import Array
from mtcontrol.errors import PrecisionError
from mtcontrol.model.linear import LinearRing

MAX_AMPLIFICATION = 1e8


def driver_gain(coefficients: Array, omega: Array) -> Array:
    """Return |b_i(jω) / a_i(jω)|; ``omega`` is broadcast against a column of drivers."""
    alpha1, alpha2, alpha3 = coefficients.T[:, :, None]
    s = 1j * omega
    return np.abs((alpha3 * s + alpha1) / (s * s + alpha2 * s + alpha1))


def check_amplification(ring: LinearRing) -> None:
    """Refuse a ring in which rounding errors would grow into the size of the answer."""
    omega = np.geomspace(1e-2, 1e2, 201)
    for cav, humans in zip(ring.cavs, ring.chains, strict=True):
        coefficients = ring.coefficients[humans]
        damped = coefficients[(coefficients[:, :2] > 0).all(axis=1)]
        digits = np.cumsum(np.log10(driver_gain(damped, omega)), axis=0)
        growth = (digits - np.minimum.accumulate(np.minimum(digits, 0), axis=0)).max(initial=0)
        if growth > np.log10(MAX_AMPLIFICATION):
            raise PrecisionError(
                f"the {len(humans)} drivers behind CAV {cav} amplify a wave by a factor of "
                f"1e{growth:.0f}, which is past what double precision can resolve. "
                "Add CAVs or use a smaller ring"
            )
