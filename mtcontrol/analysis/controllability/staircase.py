"""The controllability staircase form, from SLICOT's AB01ND."""

import numpy as np

from mtcontrol import checks
from mtcontrol.analysis.controllability.floating import CLEAR, ZERO, Finding, Scaled
from mtcontrol.checks import Array


def staircase(pair: Scaled) -> Finding:
    """Reduce to staircase form, after splitting off the conserved quantities.

    Rounding grows along the staircase. A conserved quantity would show only at its very end, by
    when the zero that marks it has become large; one singular value decomposition finds it first.
    """
    directions, values, _ = np.linalg.svd(np.hstack([pair.A, pair.B]))
    moving, conserved = directions[:, values > ZERO], directions[:, values <= ZERO]
    A, B = moving.T @ pair.A @ moving, moving.T @ pair.B
    rank, T = _ab01nd(A, B, np.sqrt(ZERO * CLEAR))
    decisive = _ab01nd(A, B, CLEAR)[0] == rank
    return Finding(rank, decisive, np.hstack([moving @ T[:, rank:], conserved]))


def _ab01nd(A: Array, B: Array, tolerance: float) -> tuple[int, Array]:
    slycot = checks.library(
        "slycot", 'method="staircase"', "Reinstall it with pip, or use another method"
    )
    if not len(A):
        return 0, A
    # AB01ND overwrites Fortran-ordered arguments, so it gets copies.
    copies = np.array(A, order="F"), np.array(B, order="F")
    _, _, rank, _, _, T, _ = slycot.ab01nd(*B.shape, *copies, jobz="I", tol=tolerance)
    return int(rank), T
