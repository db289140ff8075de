"""One run: a ring, a controller and a scenario that have been checked against each other."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtcontrol import checks
from mtcontrol.errors import InputError
from mtcontrol.model.conservation import check_total_spacing
from mtcontrol.model.delays import Delays, check_delays, reaction_times
from mtcontrol.model.linear import check_gain
from mtcontrol.model.ring import Ring, linearized
from mtcontrol.model.state import RingState, check_state, check_vehicle
from mtcontrol.simulation import control_laws
from mtcontrol.simulation.controllers import (
    VELOCITY_GAIN,
    Controller,
    FollowerStopper,
    LinearFeedback,
    PISaturation,
    SafetyFilter,
    check_controller,
    unwrap,
)
from mtcontrol.simulation.scenario import Scenario, whole_steps

_EXACT_STEP_CHECK_VEHICLES = 200


@dataclass(frozen=True)
class Run:
    """``target`` is the default reference of the metrics; ``caveats`` must reach the user."""

    ring: Ring
    controller: Controller
    scenario: Scenario
    target: RingState
    caveats: tuple[str, ...]

    @property
    def delays(self) -> Delays:
        return check_delays(self.scenario.delays)


def prepare(
    ring: Ring,
    controller: Controller,
    scenario: Scenario,
    target: RingState | None = None,
    memo: dict[Any, Any] | None = None,
) -> Run:
    """Check a run. Runs whose objects stay alive may share a ``memo`` of what has been checked."""
    checks.instance("ring", ring, Ring)
    checks.instance("scenario", scenario, Scenario)
    check_controller(controller)
    start = check_state("start", scenario.start, ring.n)
    check_total_spacing("start", start.spacing, ring.length)
    if (overlapping := start.spacing <= ring.leader_lengths).any():
        entry = checks.first_entry("start.spacing", start.spacing, overlapping)
        raise InputError(f"{entry}, which is no more than its leader's length")
    for k, event in enumerate(scenario.events):
        check_vehicle(f"events[{k}].vehicle", event.vehicle, ring.n)

    memo = {} if memo is None else memo
    key = id(ring), id(controller), scenario.dt, scenario.acceleration_limits, scenario.delays
    if key not in memo:
        memo[key] = _check_loop(ring, controller, scenario)
    aim, caveats = memo[key]
    if target is None:
        target = aim or _equilibrium(ring, start.mean_velocity) or _averaged(start)
    check_state("target", target, ring.n)
    return Run(ring, controller, scenario, target, (*_event_caveats(scenario), *caveats))


def _check_loop(
    ring: Ring, controller: Controller, scenario: Scenario
) -> tuple[RingState | None, list[str]]:
    """Check what does not depend on the start. Return the controller's aim, and any caveats."""
    inner = unwrap(controller)
    reaction_times(check_delays(scenario.delays), ring.n)
    if isinstance(inner, LinearFeedback):
        check_state("the controller's target", inner.target, ring.n)
        check_gain(inner.K, (len(ring.cavs), 2 * ring.n))
    if isinstance(inner, PISaturation):
        whole_steps("PISaturation's sample_time", inner.sample_time, scenario.dt)
    _check_step(ring, controller, scenario)
    aim = _aim(ring, inner)
    if isinstance(controller, SafetyFilter) and aim is not None:
        return aim, _target_caveats(ring, controller, scenario, aim)
    return aim, []


def lag_gain(lag: float, dt: float) -> float:
    """Return the share of the way to the command that the actuator covers in one step."""
    return -math.expm1(-dt / lag) if lag else 0.0


def effective_lag(lag: float, dt: float) -> float:
    """Return the τ for which the actuator's exact step is an Euler step; about lag + dt / 2."""
    return dt / lag_gain(lag, dt) if lag else 0.0


def _aim(ring: Ring, controller: Controller) -> RingState | None:
    if isinstance(controller, FollowerStopper):
        return _equilibrium(ring, controller.velocity)
    return controller.target if isinstance(controller, LinearFeedback) else None


def _equilibrium(ring: Ring, velocity: float) -> RingState | None:
    try:
        return ring.equilibrium(velocity)
    except InputError:
        return None


def _averaged(start: RingState) -> RingState:
    return RingState(start.spacing, np.full_like(start.velocity, start.mean_velocity))


def _check_step(ring: Ring, controller: Controller, scenario: Scenario) -> None:
    dt, inner = scenario.dt, unwrap(controller)
    rates = [driver._fastest_rate for driver in ring.drivers]
    rate, cause = max(rates), f"the driver of vehicle {np.argmax(rates)}"
    own_rate = VELOCITY_GAIN if isinstance(inner, FollowerStopper | PISaturation) else 0.0
    if isinstance(inner, LinearFeedback):
        own = inner.K.reshape(len(ring.cavs), -1, 2)[range(len(ring.cavs)), ring.cavs]
        own_rate = max(np.abs(own[:, 1]).max(), np.sqrt(np.abs(own[:, 0]).max()))
    if own_rate > rate:
        rate, cause = own_rate, "the controller"
    if dt * rate > 1:
        raise InputError(
            f"the step dt = {dt:g} s is too long to be stable: {cause} responds at a rate of "
            f"{rate:.3g}/s. Use dt below {1 / rate:.3g} s, and a tenth of that for accuracy"
        )
    if isinstance(controller, SafetyFilter) and controller.headway < dt:
        raise InputError(
            f"the safety filter's guarantee needs a step dt ({dt:g} s) no longer than its headway "
            f"({controller.headway:g} s)"
        )
    if isinstance(inner, LinearFeedback) and dt * rate > 0.05:
        _check_euler_keeps_stability(ring, inner, dt)


def _check_euler_keeps_stability(ring: Ring, controller: LinearFeedback, dt: float) -> None:
    """Refuse a step at which Euler's method would make a stable loop oscillate."""
    if ring.n > _EXACT_STEP_CHECK_VEHICLES:
        return
    try:
        linear = linearized(ring, controller.target.mean_velocity)
    except InputError:
        return
    poles = np.linalg.eigvals(linear.closed_loop(controller.K))
    if poles.real.max() < -1e-9 and dt >= (longest := (-2 * poles.real / abs(poles) ** 2).min()):
        raise InputError(
            f"the step dt = {dt:g} s is too long to be stable: it would make this stable closed "
            f"loop oscillate. Use dt below {longest:.3g} s, and a tenth of that for accuracy"
        )


def _event_caveats(scenario: Scenario) -> list[str]:
    low, high = scenario.acceleration_limits
    return [
        f"events[{k}] asks for {event.acceleration:g} m/s² and is clipped to the scenario's "
        f"acceleration_limits of {low:g} and {high:g}"
        for k, event in enumerate(scenario.events)
        if not low <= event.acceleration <= high
    ]


def _target_caveats(
    ring: Ring, safe: SafetyFilter, scenario: Scenario, aim: RingState
) -> list[str]:
    """Say where the filter would not let a CAV stay at its target."""
    cavs, dt, braking = list(ring.cavs), scenario.dt, -scenario.acceleration_limits[0]
    lag = effective_lag(check_delays(scenario.delays).actuator_lag, dt)
    gaps, leader_v = (aim.spacing - ring.leader_lengths)[cavs], np.roll(aim.velocity, 1)[cavs]
    gap, v = control_laws.lag_free(gaps, aim.velocity[cavs], 0.0, lag)
    shape = (gap, v, leader_v, safe.min_gap, safe.headway, braking)
    margins = control_laws.barrier(*shape)
    bounds = control_laws.safe_acceleration(*shape, math.exp(-safe.rate * dt), dt)
    return [
        f"the target lies {'outside' if margin < 0 else 'at the edge of'} the safe set: CAV {cav} "
        f"has {margin:.3g} m to spare there, so the filter will hold it further back and the ring "
        "will settle below the target. Lower the target velocity, or relax the filter"
        for cav, margin, bound in zip(cavs, margins, bounds, strict=True)
        if bound <= 0
    ]
