"""The Kalman test in floating point: the singular values of [B, AB, A²B, ...]."""

import numpy as np

from mtcontrol.analysis.controllability.floating import ZERO, Finding, Scaled, in_doubt


def kalman(pair: Scaled) -> Finding:
    blocks = [pair.B]
    for _ in range(len(pair.A) - 1):
        blocks.append(pair.A @ blocks[-1])
    directions, values, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    rank = int((values > ZERO).sum())
    return Finding(rank, not in_doubt(values), directions[:, rank:])
