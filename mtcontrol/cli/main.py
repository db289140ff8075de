"""``python -m mtcontrol``: design a ring's controller and watch it dissolve a wave."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import mtcontrol as mt

if TYPE_CHECKING:
    from mtcontrol.studies.demonstration import Demonstration

_UNITS = {
    "max_cav_spacing": "m",
    "min_spacing": "m",
    "min_gap": "m",
    "settling_time": "s",
    "mean_velocity": "m/s",
    "velocity_spread": "m/s",
    "throughput": "vehicles/s",
    "fuel": "mL",
}


def parser() -> argparse.ArgumentParser:
    command = argparse.ArgumentParser(
        prog="python -m mtcontrol",
        description="Design the CAVs' controller for a ring road, then simulate one driver's "
        "braking with and without it. By default this is the paper's setup.",
        allow_abbrev=False,
    )
    add = command.add_argument
    add(
        "drivers",
        nargs="?",
        type=Path,
        help="a driver table (CSV, TSV, xlsx) or a saved ring (JSON)",
    )
    add("--length", type=float, help="the ring's length in m; needed with a driver table")
    add(
        "--velocity",
        type=float,
        help="target in m/s (default: 15, or the all-human velocity if that is far from 15)",
    )
    add("--cavs", type=int, nargs="+", metavar="I", help="the CAVs' vehicle numbers, from 0")
    add("--seed", type=int, default=0, help="draws the drivers when no file is given (default: 0)")
    add("--ahead", type=int, default=5, help="vehicles heard ahead (default: 5)")
    add("--behind", type=int, default=5, help="vehicles heard behind (default: 5)")
    add(
        "--weights",
        type=float,
        nargs=3,
        default=(),
        metavar=("SPACING", "VELOCITY", "CONTROL"),
        help="diagonals of Q and R (default: 0.03 0.15 1)",
    )
    add("--method", choices=("descent", "sdp"), default="descent", help="(default: descent)")
    add("--duration", type=float, default=200.0, help="simulated time in s (default: 200)")
    add("--sheet", help="the workbook's sheet, if several hold a table")
    add("--encoding", help="the table's code page, if it matters")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the table's decimal mark, if it is ambiguous",
    )
    add(
        "--out",
        type=Path,
        default=Path("mtcontrol-output"),
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )
    add("--version", action="version", version=f"mtcontrol {mt.__version__}")
    return command


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mt.ResultWarning)
            _run(options)
    except mt.Error as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, mt.InputError) else 1
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {message}", file=sys.stderr)
    return 0


def _ring(options: argparse.Namespace) -> "mt.Ring":
    if options.drivers is None:
        return mt.paper_ring(options.seed, length=options.length, cavs=options.cavs or [0])
    if options.drivers.suffix.lower() == ".json":
        if not isinstance(ring := mt.load(options.drivers), mt.Ring):
            raise mt.InputError(f"{options.drivers} holds a {type(ring).__name__}, not a Ring")
        length = ring.length if options.length is None else options.length
        return replace(ring, length=length, cavs=options.cavs or ring.cavs)
    if options.length is None:
        raise mt.InputError("a driver table needs the ring's length: add --length, in metres")
    reading = {name: getattr(options, name) for name in ("cavs", "sheet", "encoding", "decimal")}
    return mt.read_ring(options.drivers, options.length, **reading)


def _run(options: argparse.Namespace) -> None:
    ring, weights = _ring(options), mt.Weights(*options.weights)
    pattern = mt.window(ring, options.ahead, options.behind)

    import matplotlib.pyplot as plt

    from mtcontrol.io.results import make_folder, write_results
    from mtcontrol.studies.demonstration import demonstrate

    plt.switch_backend("agg")
    result = demonstrate(ring, options.velocity, pattern, weights, options.method, options.duration)
    _print(ring, result)
    make_folder(options.out)
    figure = result.plot().figure
    paths = write_results(options.out, result.design, figure)
    plt.close(figure)
    print("Wrote " + ", ".join(map(str, paths)))


def _print(ring: "mt.Ring", result: "Demonstration") -> None:
    spacing, velocity = result.target.spacing, result.target.velocity[0]
    print(f"Equilibrium of {ring.n} vehicles on {ring.length:g} m")
    print(f"  velocity     {velocity:.6g} m/s (reachable below {ring.max_velocity():.6g})")
    print(f"  CAV spacing  {', '.join(f'{spacing[cav]:.6g}' for cav in ring.cavs)} m")
    print(f"  all spacings {spacing.min():.4g} to {spacing.max():.4g} m")
    print(f"\n{result.report}\n\n{result.design}\n")
    print(f"Vehicle {result.braking_vehicle} brakes at -3 m/s^2 from 20 s to 23 s")
    table = result.metrics.rename(lambda m: f"  {m} ({_UNITS[m]})" if m in _UNITS else f"  {m}")
    print(table.to_string(float_format=lambda value: f"{value:.5g}"), end="\n\n")
