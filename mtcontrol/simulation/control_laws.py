"""The formulas of the CAV controllers, the safety filter and the fuel model, each written once."""

from typing import Any

from mtcontrol.model.elementary import clip, maximum, minimum, sqrt, where


def follower_stopper(gap: Any, velocity: Any, leader_velocity: Any, desired_velocity: Any) -> Any:
    """Return FollowerStopper's commanded velocity."""
    closing = minimum(leader_velocity - velocity, 0.0)
    half_square = 0.5 * closing * closing
    stop, follow, free = 4.5 + half_square / 1.5, 5.25 + half_square, 6.0 + half_square / 0.5
    matched = clip(leader_velocity, 0.0, desired_velocity)
    up_to_leader = matched * clip((gap - stop) / (follow - stop), 0.0, 1.0)
    beyond = (desired_velocity - matched) * clip((gap - follow) / (free - follow), 0.0, 1.0)
    return up_to_leader + beyond


def pi_saturation(
    gap: Any, velocity: Any, leader_velocity: Any, mean_velocity: Any, command: Any
) -> Any:
    """Return the next commanded velocity of PI with saturation."""
    target = mean_velocity + clip((gap - 7.0) / 23.0, 0.0, 1.0)
    alpha = clip((gap - maximum(2.0 * (leader_velocity - velocity), 4.0)) / 2.0, 0.0, 1.0)
    beta = 1.0 - alpha / 2.0
    return beta * (alpha * target + (1.0 - alpha) * leader_velocity) + (1.0 - beta) * command


def barrier(
    gap: Any, velocity: Any, leader_velocity: Any, min_gap: Any, headway: Any, braking: Any
) -> Any:
    """Return h, the gap to spare if the leader and the CAV both brake as hard as they can."""
    excess = maximum(velocity * velocity - leader_velocity * leader_velocity, 0.0)
    return gap - min_gap - headway * velocity - excess / (2.0 * braking)


def lag_free(gap: Any, velocity: Any, acceleration: Any, lag: Any) -> Any:
    """Return the gap and velocity of a virtual car ahead of the CAV that obeys u without lag."""
    return gap - lag * velocity, maximum(velocity + lag * acceleration, 0.0)


def safe_acceleration(
    gap: Any,
    velocity: Any,
    leader_velocity: Any,
    min_gap: Any,
    headway: Any,
    braking: Any,
    decay: Any,
    dt: Any,
) -> Any:
    """Return the largest u for which h one step later is at least ``decay`` times h now.

    The leader is taken to brake as hard as it can, so its acceleration need not be measured.
    """
    h = barrier(gap, velocity, leader_velocity, min_gap, headway, braking)
    room = gap + dt * (leader_velocity - velocity) - min_gap - decay * h
    slowest_leader = maximum(leader_velocity - braking * dt, 0.0)
    offset = braking * headway
    square = offset * offset + slowest_leader * slowest_leader + 2.0 * braking * room
    fastest = minimum(room / headway, sqrt(maximum(square, 0.0)) - offset)
    return (fastest - velocity) / dt


def fuel_rate(velocity: Any, acceleration: Any) -> Any:
    """Return one car's fuel use in mL/s, by the model of Bowyer, Akçelik and Biggs (1985)."""
    force = 0.333 + 0.00108 * velocity * velocity + 1.2 * acceleration
    speeding_up = maximum(acceleration, 0.0)
    moving = velocity * (0.09 * force + 0.054 * speeding_up * speeding_up)
    return 0.444 + where(force > 0.0, moving, 0.0)
