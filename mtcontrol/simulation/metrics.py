"""The figures by which a run is judged, from sums that the stepper keeps at every step."""

import math
from dataclasses import dataclass

import numpy as np

from mtcontrol.checks import Array
from mtcontrol.model.state import RingState
from mtcontrol.simulation import layout as at
from mtcontrol.simulation.run import Run
from mtcontrol.simulation.scenario import output_stride
from mtcontrol.synthesis.weights import Weights

METRICS = (
    "cost",
    "max_cav_spacing",
    "min_spacing",
    "min_gap",
    "cav_emergency_brakes",
    "emergency_brakes",
    "collisions",
    "settling_time",
    "mean_velocity",
    "velocity_spread",
    "throughput",
    "fuel",
)


def settling_band(velocity: float) -> float:
    """Return how near every velocity must be to the target for the ring to count as settled."""
    return max(0.02 * velocity, 0.05)


@dataclass(frozen=True)
class Totals:
    """One finished run's rows of ``cars``, as (row, vehicle)."""

    run: Run
    rows: Array

    def metrics(
        self, target: RingState, weights: Weights, last_unsettled: int | None = None
    ) -> list[float]:
        """Return the values of `METRICS`. Sums about the run's target are moved to ``target``."""
        ring, scenario, rows = self.run.ring, self.run.scenario, self.rows
        cavs, steps, dt = list(ring.cavs), scenario.steps, scenario.dt
        reference = self.run.target.velocity.mean()
        q, r = weights.diagonals(ring.n, ring.cavs)

        def squares_about(offset: Array, sums: int, squares: int) -> Array:
            return np.maximum(rows[squares] + offset * (steps * offset - 2 * rows[sums]), 0)

        spacing_offset = target.spacing - rows[at.REFERENCE_SPACING]
        spacing = squares_about(spacing_offset, at.SUM_SPACING, at.SUM_SPACING_SQUARED)
        velocity = squares_about(
            target.velocity - reference, at.SUM_VELOCITY, at.SUM_VELOCITY_SQUARED
        )
        cost = (q[::2] * spacing + q[1::2] * velocity).sum()
        cost += (r * rows[at.SUM_COMMAND_SQUARED, cavs]).sum()
        mean_error = rows[at.SUM_VELOCITY].sum() / (steps * ring.n)
        variance = rows[at.SUM_VELOCITY_SQUARED].sum() / (steps * ring.n) - mean_error**2

        if last_unsettled is None:
            last_unsettled = int(rows[at.LAST_UNSETTLED].max())
        stride = output_stride(scenario)
        settled_from = min((last_unsettled + 1) * stride, steps) * dt
        return [
            dt * cost,
            rows[at.MAX_SPACING, cavs].max(),
            rows[at.MIN_SPACING].min(),
            (rows[at.MIN_SPACING] - ring.leader_lengths).min(),
            rows[at.EMERGENCIES, cavs].sum(),
            rows[at.EMERGENCIES].sum(),
            rows[at.COLLISIONS].sum(),
            math.inf if last_unsettled * stride >= steps else settled_from,
            reference + mean_error,
            math.sqrt(max(variance, 0)),
            (reference + mean_error) * ring.n / ring.length,
            dt * rows[at.SUM_FUEL].sum(),
        ]

    def collisions(self) -> dict[int, float]:
        """Return the time at which each vehicle that did first touched its leader, in order."""
        steps = self.rows[at.FIRST_COLLISION]
        vehicles = sorted(np.flatnonzero(steps >= 0), key=lambda i: steps[i])
        return {int(i): float(steps[i] * self.run.scenario.dt) for i in vehicles}

    def describe_collision(self) -> str | None:
        for vehicle, time in self.collisions().items():
            count = int(self.rows[at.COLLISIONS].sum())
            overlap = (self.run.ring.leader_lengths - self.rows[at.MIN_SPACING]).max()
            return (
                f"vehicle {vehicle} touched its leader at t = {time:.6g} s "
                f"({count} contacts in all, the deepest by {overlap:.2g} m)"
            )
        return None
