"""The car-following laws, each written once.

A law maps the bumper gap, its rate of change (leader's velocity less own) and the own velocity,
followed by the driver's parameters, to an acceleration.
"""

from typing import Any

from mtcontrol.model.elementary import clip, cos_pi, maximum, power, sqrt

# Keeps the IDM finite after a collision.
SMALLEST_GAP = 1e-6


def ovm(
    gap: Any, gap_rate: Any, velocity: Any, alpha: Any, beta: Any, s_st: Any, s_go: Any, v_max: Any
) -> Any:
    progress = clip((gap - s_st) / (s_go - s_st), 0.0, 1.0)
    desired_velocity = 0.5 * v_max * (1.0 - cos_pi(progress))
    return alpha * (desired_velocity - velocity) + beta * gap_rate


def idm(
    gap: Any, gap_rate: Any, velocity: Any, v0: Any, T: Any, a: Any, b: Any, s0: Any, delta: Any
) -> Any:
    desired_gap = s0 + maximum(velocity * (T - gap_rate / (2.0 * sqrt(a * b))), 0.0)
    crowding = desired_gap / maximum(gap, SMALLEST_GAP)
    return a * (1.0 - power(velocity / v0, delta) - crowding * crowding)
