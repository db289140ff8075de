"""The ring's conserved total spacing, and coordinates without it.

The spacing errors sum to zero, so the full state carries a pole at zero that no gain moves. All
design is done in *reduced* coordinates, which leave out the first CAV's spacing: it is minus the
sum of the others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtcontrol.checks import Array
from mtcontrol.errors import InputError


def conserved_direction(n: int) -> Array:
    """Return ρ0 = (1, 0, 1, 0, ...), for which ρ0'A = 0 and ρ0'B = 0."""
    return np.tile([1.0, 0.0], n)


def check_total_spacing(name: str, spacing: Array, length: float) -> None:
    """Refuse spacings that do not close the ring."""
    total = float(spacing.sum())
    if abs(total - length) > 1e-9 * length:
        raise InputError(
            f"the spacings of {name} add up to {total:.12g} m, but the ring's length is "
            f"{length:.12g} m"
        )


def centre_gain(K: Array, pattern: NDArray[np.bool_]) -> Array:
    """Make the spacing gains sum to zero in each row that hears every spacing.

    Adding a multiple of ρ0 to such a row changes nothing on the ring; this is the shortest choice.
    """
    centred = K.copy()
    rows = pattern[:, ::2].all(axis=1)
    centred[rows, ::2] -= K[rows, ::2].mean(axis=1, keepdims=True)
    return centred


@dataclass(frozen=True)
class Reduction:
    """The maps between the full state x and the reduced state r, with x = E r and r = x[kept]."""

    n: int
    dropped_vehicle: int

    @property
    def dropped(self) -> int:
        return 2 * self.dropped_vehicle

    @cached_property
    def kept(self) -> NDArray[np.intp]:
        return np.delete(np.arange(2 * self.n), self.dropped)

    @cached_property
    def _is_spacing(self) -> Array:
        return conserved_direction(self.n)[self.kept]

    def restrict(self, M: Array) -> Array:
        """Return M E: a map that acts on full states, made to act on reduced ones."""
        return M[:, self.kept] - np.outer(M[:, self.dropped], self._is_spacing)

    def dynamics(self, A: Array) -> Array:
        """Return the reduced form of a state matrix."""
        return self.restrict(A[self.kept])

    def quadratic_form(self, diagonal: Array) -> Array:
        """Return E' diag(diagonal) E."""
        coupling = diagonal[self.dropped] * np.outer(self._is_spacing, self._is_spacing)
        return np.diag(diagonal[self.kept]) + coupling

    def expand(self, M: Array) -> Array:
        """Return M E': rows that are reduced states, as full states."""
        return np.insert(M, self.dropped, -M @ self._is_spacing, axis=1)

    def covariance(self, X: Array) -> Array:
        """Return E X E'."""
        return self.expand(self.expand(X).T)

    def pad(self, K: NDArray[Any]) -> NDArray[Any]:
        """Return a reduced gain as a full one, which ignores the dropped spacing."""
        return np.insert(K, self.dropped, 0, axis=1)
