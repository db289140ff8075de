"""The safety filter's guarantee, for the discrete steps that the simulator takes."""

from typing import Any

import sympy as sp

from mtcontrol.simulation import control_laws
from proofs.claim import claim, equal, is_nonnegative, require
from proofs.shipped import larger, maximum, on_symbols, smaller

gap, min_gap, headway, b, dt, decay = sp.symbols("gap min_gap T b dt decay", positive=True)
p, q, r = sp.symbols("p q r", nonnegative=True)


def _h(gap: Any, velocity: Any, leader_velocity: Any, headway: Any = headway) -> Any:
    return on_symbols(control_laws.barrier)(gap, velocity, leader_velocity, min_gap, headway, b)


@claim(
    "h is at most the gap less min_gap. It rises with the gap, falls with the own velocity and "
    "rises with the leader's, so the worst case is a leader that brakes as hard as it can.",
    "all states, by cases on the order of the velocities.",
)
def barrier_is_monotone(sign: int = 1) -> None:
    low, middle, high = p, p + q, p + q + r
    for own, leader in ((low, high), (high, low)):
        require(is_nonnegative(gap - min_gap - _h(gap, own, leader)), "h >= 0 keeps the gap")
        equal(_h(gap + 1, own, leader) - _h(gap, own, leader), 1, "h rises with the gap")
    for fixed, less, more in ((low, middle, high), (middle, low, high), (high, low, middle)):
        require(
            is_nonnegative(sign * (_h(gap, less, fixed) - _h(gap, more, fixed))), "own velocity"
        )
        require(is_nonnegative(_h(gap, fixed, more) - _h(gap, fixed, less)), "leader's velocity")


@claim(
    "The barrier inequality can always be met: if the headway is at least the step, full braking "
    "never lowers h, even when the leader brakes fully too.",
    "all states, by cases on the order of the two velocities and one step's braking.",
)
def braking_is_enough(steps_of_headway: Any = 1) -> None:
    extra, drop = sp.Symbol("extra", nonnegative=True), sp.Symbol("drop", positive=True)
    # Own velocity, leader's velocity, and the velocity that one step of full braking removes.
    cases = [
        (drop + p + q, drop + p, drop),
        (drop + p, drop + p + q, drop),
        (p + drop + q, p, p + drop),
        (p, p + drop + q, p + drop),
        (p + q, p, p + q + drop),
        (p, p + q, p + q + drop),
    ]
    for own, leader, lost in cases:
        step = lost / b
        T = steps_of_headway * step + extra
        after = _h(
            gap + step * (leader - own), maximum(own - lost, 0), maximum(leader - lost, 0), T
        )
        require(
            is_nonnegative(after - _h(gap, own, leader, T)), f"the case {own}, {leader}, {lost}"
        )


@claim(
    "The shipped bound on u is the largest that gives h(next) >= decay h(now) against the hardest "
    "braking leader. Hence h >= 0 holds for good.",
    "all states with h >= 0. Argued in prose: h(next) is the lesser of two expressions that fall "
    "with u, and the bound is the lesser of their roots; the square root is real because braking "
    "is enough; then induction over the steps.",
)
def bound_is_exact(leader_brakes: Any = 1) -> None:
    own, leader = sp.symbols("v v_leader", nonnegative=True)
    bound = on_symbols(control_laws.safe_acceleration)(
        gap, own, leader, min_gap, headway, b, decay, dt
    )
    fastest = sp.expand(own + dt * bound, deep=False)
    require(fastest.func == smaller, "the bound is the lesser of two roots")
    linear_root, quadratic_root = fastest.args
    (radicand,) = (x.base for x in quadratic_root.atoms(sp.Pow) if x.exp == sp.S.Half)
    require(radicand.func == larger and radicand.args[1] == 0, "the square root is guarded")
    quadratic_root = quadratic_root.xreplace({radicand: radicand.args[0]})

    velocity = sp.Symbol("next_velocity", nonnegative=True)
    h_next = _h(gap + dt * (leader - own), velocity, maximum(leader - leader_brakes * b * dt, 0))
    (excess,) = (x for x in h_next.atoms(larger) if x.has(velocity))
    for branch, root in zip(excess.args, (quadratic_root, linear_root), strict=True):
        at_root = h_next.xreplace({excess: branch}).subs(velocity, root)
        equal(at_root, decay * _h(gap, own, leader), "h(next) at a root")


@claim(
    "Under an actuator lag τ, the virtual car on which the filter works obeys u without lag and is "
    "never behind the CAV, so the guarantee carries over. At standstill it only does better.",
    "all states, by cases on whether the CAV and the virtual car stop. Argued in prose: the "
    "step's τ is at least dt, and h is monotone.",
)
def lag_is_covered(look_ahead: Any = 1) -> None:
    u, a, leader = sp.symbols("u a v_leader", real=True)
    lag = dt + r

    def virtual(gap: Any, velocity: Any, acceleration: Any) -> tuple[Any, Any]:
        ahead, clipped = on_symbols(control_laws.lag_free)(
            gap, velocity, acceleration, look_ahead * lag
        )
        return ahead, clipped.replace(larger, lambda value, _: value)

    def step(velocity: Any, delivered: Any, next_velocity: Any) -> tuple[Any, Any]:
        return virtual(
            gap + dt * (leader - velocity), next_velocity, delivered + dt / lag * (u - delivered)
        )

    now_gap, now_velocity = virtual(gap, p, a)
    require(is_nonnegative(gap - now_gap), "the virtual gap is the shorter")
    expected = [now_gap + dt * (leader - now_velocity), now_velocity + dt * u]
    equal(list(step(p, a, p + dt * a)), expected, "while moving")

    # The virtual velocity may be negative, and so clipped, while the CAV still rolls.
    slowing = -(p + q) / lag
    now_gap, _ = virtual(gap, p, slowing)
    next_gap, next_velocity = step(p, slowing, p + dt * slowing)
    require(is_nonnegative(sp.cancel(next_gap - now_gap - dt * leader)), "its gap grows no less")
    require(is_nonnegative(sp.cancel(dt * u - next_velocity)), "its velocity grows no more")

    stopping = -(p + q) / dt
    now_gap, now_velocity = virtual(gap, p, stopping)
    next_gap, next_velocity = step(p, stopping, 0)
    require(is_nonnegative(-now_velocity), "a stopping CAV's virtual velocity is clipped to zero")
    require(is_nonnegative(sp.expand(next_gap - now_gap - dt * leader)), "its gap grows no less")
    require(is_nonnegative(sp.cancel(dt * u - next_velocity)), "its velocity grows no more")
