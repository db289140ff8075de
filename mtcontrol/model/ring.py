"""The ring road and its equilibria."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mtcontrol import checks
from mtcontrol.checks import Array
from mtcontrol.errors import InputError
from mtcontrol.model.conservation import check_total_spacing
from mtcontrol.model.drivers import OVM, Driver
from mtcontrol.model.linear import LinearRing
from mtcontrol.model.state import RingState, check_cavs

if TYPE_CHECKING:
    import control

    from mtcontrol.model.plant import RingPlant


@dataclass(frozen=True, repr=False)
class Ring:
    """A single-lane ring road. Vehicle i follows vehicle i - 1, and vehicle 0 follows the last.

    Parameters
    ----------
    drivers : list of Driver
        One for each vehicle, two or more. A CAV's driver takes over while its controller is off.
    length : float
        The circumference, m.
    cavs : list of int
        The automated vehicles. Their order is the order of the rows of a gain.

    Examples
    --------
    >>> ring = mt.Ring([mt.OVM()] * 20, length=400, cavs=[0])
    >>> round(ring.max_velocity(), 3)
    16.65
    >>> ring.equilibrium(16).spacing[:2].round(2)
    array([ 7.9 , 20.64])
    """

    drivers: Sequence[Driver]
    length: float
    cavs: Sequence[int] = (0,)

    def __post_init__(self) -> None:
        drivers = checks.items("drivers", self.drivers)
        if len(drivers) < 2:
            raise InputError(f"a ring needs at least two drivers, got {len(drivers)}")
        for i, driver in enumerate(drivers):
            if not isinstance(driver, Driver):
                raise InputError(
                    f"drivers[{i}] must be an mt.OVM, mt.IDM or mt.CustomDriver, "
                    f"got {type(driver).__name__}"
                )
        length = checks.number("length", self.length, above=0)
        checks.settle(
            self, drivers=drivers, length=length, cavs=check_cavs(self.cavs, len(drivers))
        )
        occupied = sum(driver.length for driver in drivers)
        if occupied >= length:
            raise InputError(
                f"length is {length:g} m, but the vehicles alone take up {occupied:g} m"
            )

    def __repr__(self) -> str:
        kinds = Counter(type(driver).__name__ for driver in self.drivers)
        listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        return f"<Ring of {self.length:g} m: {listed}; CAVs at {list(self.cavs)}>"

    @property
    def n(self) -> int:
        """The number of vehicles."""
        return len(self.drivers)

    @cached_property
    def leader_lengths(self) -> Array:
        """The length of each vehicle's leader, which is its spacing less its gap."""
        return checks.read_only(np.roll([driver.length for driver in self.drivers], 1))

    def max_velocity(self) -> float:
        """Return the velocity below which every equilibrium can be reached (Corollary 1).

        It is where the CAVs' gaps shrink to nothing, or the slowest human's top speed if that is
        lower. It is 0 on a ring too crowded to move and infinite on one without humans.
        """
        return self._max_velocity

    def human_velocity(self) -> float:
        """Return the velocity of the equilibrium with every vehicle under its driver."""
        return self._filling_velocity(range(self.n))

    def equilibrium(self, velocity: float, cav_spacing: ArrayLike | None = None) -> RingState:
        """Return the state in which all vehicles hold ``velocity`` (Theorem 3).

        Parameters
        ----------
        velocity : float
            From 0 up to, but not including, `max_velocity`.
        cav_spacing : array_like, optional
            The CAVs' spacings, which must use up the room that the humans leave. By default the
            CAVs get equal gaps.

        Returns
        -------
        RingState
        """
        velocity = self._check_reachable(velocity)
        cavs = list(self.cavs)
        spacing = self.leader_lengths + humans_gaps(self, velocity)
        if cav_spacing is None:
            spacing[cavs] += (self.length - spacing.sum()) / len(cavs)
            return RingState(spacing, np.full(self.n, velocity))
        chosen = np.atleast_1d(checks.array("cav_spacing", cav_spacing))
        chosen = checks.array("cav_spacing", chosen, (len(cavs),))
        room = self.length - spacing[self._humans].sum()
        spacing[cavs] = chosen
        check_total_spacing(
            f"this equilibrium (cav_spacing must total {room:.12g} m)", spacing, self.length
        )
        if (touching := chosen <= self.leader_lengths[cavs]).any():
            entry = checks.first_entry("cav_spacing", chosen, touching)
            raise InputError(f"{entry}, which leaves that CAV no gap")
        return RingState(spacing, np.full(self.n, velocity))

    def coefficients(self, velocity: float) -> Array:
        """Return the (n, 3) array of α_i1, α_i2, α_i3 of all drivers, the CAVs' own included."""
        return np.array(self._each(range(self.n), lambda driver: driver.coefficients(velocity)))

    def linearize(self, velocity: float) -> "RingPlant":
        """Return the paper's linear plant about the equilibrium at ``velocity``."""
        from mtcontrol.model.plant import RingPlant

        return RingPlant(linearized(self, self._check_reachable(velocity)))

    def nonlinear_system(self) -> "control.NonlinearIOSystem":
        """Return the ring as a `control.NonlinearIOSystem`.

        Its inputs are the CAVs' accelerations ``u[k]``, then a disturbance ``w[i]`` on each
        vehicle. States and outputs are absolute spacings and velocities. These are the smooth
        dynamics alone: limits, emergency braking and standstill belong to `ring_response`.
        """
        from mtcontrol.model.plant import nonlinear_system

        return nonlinear_system(self)

    @cached_property
    def _humans(self) -> list[int]:
        return sorted(set(range(self.n)) - set(self.cavs))

    @cached_property
    def _max_velocity(self) -> float:
        return self._filling_velocity(self._humans) if self._humans else math.inf

    def _filling_velocity(self, vehicles: Sequence[int]) -> float:
        """Return the velocity at which the gaps of ``vehicles`` take all the free road."""
        from scipy.optimize import brentq

        drivers = Counter(self.drivers[i] for i in vehicles)
        free_road = self.length - self.leader_lengths.sum()

        def room(velocity: float) -> float:
            taken = sum(count * driver._gap(velocity) for driver, count in drivers.items())
            return max(free_road - taken, -self.length)

        top = min(self._each(vehicles, lambda driver: driver.max_velocity()))
        if room(0.0) <= 0:
            return 0.0
        return top if room(top) >= 0 else float(brentq(room, 0.0, top, xtol=1e-14, maxiter=500))

    def _check_reachable(self, velocity: float) -> float:
        velocity = checks.number("velocity", velocity)
        if not 0 <= velocity < self.max_velocity():
            raise InputError(
                f"velocity {velocity:g} m/s is not reachable: this ring's range is "
                f"0 <= velocity < {self.max_velocity():.8g} m/s"
            )
        return velocity

    def _each(self, vehicles: Sequence[int], ask: Callable[[Driver], Any]) -> list[Any]:
        """Ask each distinct driver once, and name the vehicle in any error."""
        answers: dict[int, Any] = {}
        for i in vehicles:
            driver = self.drivers[i]
            if id(driver) not in answers:
                try:
                    answers[id(driver)] = ask(driver)
                except InputError as error:
                    raise InputError(f"vehicle {i}: {error}") from error
        return [answers[id(self.drivers[i])] for i in vehicles]


def humans_gaps(ring: Ring, velocity: float) -> Array:
    """Return each human's equilibrium gap at ``velocity``, and zero for each CAV."""
    gaps = np.zeros(ring.n)
    gaps[ring._humans] = ring._each(ring._humans, lambda driver: driver.equilibrium_gap(velocity))
    return gaps


def linearized(ring: Ring, velocity: float) -> LinearRing:
    """Linearize the humans at ``velocity``, whether or not the ring has room for it."""
    coefficients = np.zeros((ring.n, 3))
    rows = ring._each(ring._humans, lambda driver: driver.coefficients(velocity))
    coefficients[ring._humans] = np.reshape(rows, (-1, 3))
    return LinearRing(coefficients, tuple(ring.cavs))


def paper_ring(
    seed: int = 0, *, n: int = 20, length: float | None = None, cavs: Sequence[int] = (0,)
) -> Ring:
    """Draw a ring of OVM drivers from the paper's distribution.

    ``alpha`` is uniform on 0.6 ± 0.1, ``beta`` on 0.9 ± 0.1 and ``s_go`` on 35 ± 5, with
    ``s_st`` = 5 and ``v_max`` = 30.

    Parameters
    ----------
    seed : int
        The same seed gives the same drivers.
    n : int
        The number of vehicles.
    length : float, optional
        The circumference, m. By default 20 m for each vehicle, as in the paper.
    cavs : list of int
        The automated vehicles.

    Returns
    -------
    Ring

    Examples
    --------
    >>> mt.paper_ring(seed=0)
    <Ring of 400 m: 20 OVM; CAVs at [0]>
    """
    n = checks.integer("n", n, at_least=2)
    rng = np.random.default_rng(checks.integer("seed", seed))
    draws = rng.uniform([0.5, 0.8, 30.0], [0.7, 1.0, 40.0], size=(n, 3))
    drivers = [OVM(alpha, beta, 5.0, s_go, 30.0) for alpha, beta, s_go in draws]
    return Ring(drivers, 20.0 * n if length is None else length, cavs)
