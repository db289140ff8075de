"""Design and analysis, beside their baselines."""

import warnings

from threadpoolctl import threadpool_limits

import mtcontrol as mt
from tests.benchmarks.harness import measure, show
from tests.support import plain

WEIGHTS = mt.Weights()


def _job(method, n, cavs):
    def solver(n, cavs):
        plant = mt.paper_ring(0, n=n, cavs=range(0, n, n // cavs)).linearize(15)
        pattern = mt.window(plant, 2, 1) if n < 20 else mt.window(plant, 5, 5)
        start = mt.lqr(plant).K if method == "dense BFGS" else None
        return {
            "printed SDP": lambda: mt.h2_cost(
                plant, plain.printed_sdp(plant, pattern, WEIGHTS)[0] * pattern
            ),
            "SciPy LQR": lambda: plain.scipy_lqr(plant, WEIGHTS)[1],
            "dense BFGS": lambda: plain.dense_bfgs(plant, pattern, WEIGHTS, start),
            "sdp": lambda: mt.structured_h2(plant, pattern, method="sdp").cost,
            "lqr": lambda: mt.lqr(plant).cost,
            "descent": lambda: _converged_cost(mt.structured_h2(plant, pattern)),
            "rank": lambda: mt.controllability(plant).rank,
        }[method]

    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    # A small problem first, so that imports are not timed.
    solver(6, 1)()
    if method in ("SciPy LQR", "dense BFGS"):
        # These mix NumPy and SciPy, whose thread pools fight: one thread is their best.
        threadpool_limits(1, "blas")
    return solver(n, cavs)


def _converged_cost(design):
    assert design.converged
    return design.cost


def _compare(name, ours, baseline, target):
    show(name, ours, baseline, target, note=f"cost {ours.value:.8g} against {baseline.value:.8g}")


def paper_ring():
    printed = measure(_job, "printed SDP", 20, 1)
    _compare("SDP, n = 20", measure(_job, "sdp", 20, 1, repeats=5), printed, 25)
    _compare("Default design, n = 20", measure(_job, "descent", 20, 1, repeats=5), printed, 200)


def medium_ring():
    for name, ours, baseline in (
        ("LQR", "lqr", "SciPy LQR"),
        ("Default design", "descent", "dense BFGS"),
    ):
        pair = measure(_job, ours, 200, 10, repeats=5), measure(_job, baseline, 200, 10, repeats=2)
        _compare(f"{name}, n = 200, 10 CAVs", *pair, 10)


def large_ring():
    rank = measure(_job, "rank", 1000, 1, repeats=3)
    show("Controllability, n = 1,000", rank, note=f"rank {rank.value}")
    design = measure(_job, "descent", 1000, 50)
    show("Default design, n = 1,000, 50 CAVs", design, note=f"converged, cost {design.value:.8g}")
