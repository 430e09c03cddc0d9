"""The problems from the field at full size, and the three leagues against SciPy.

The builders and the report are those of the checkout. They are imported only when a benchmark
runs, and from the end of the path, so that bignpm is still the commit that asv installed.
"""

import importlib
import math
import statistics
import sys
from pathlib import Path

CASES = [
    "heat_r1",
    "heat_r50",
    "heat_500k",
    "rod",
    "mesh",
    "queue",
    "vortex",
    "leapfrog",
    "structure",
    "ginzburg",
    "spins",
    "interior2d",
    "interior3d",
    "opaque",
]


def from_checkout(module):
    if (root := str(Path(__file__).resolve().parents[2])) not in sys.path:
        sys.path.append(root)
    return importlib.import_module(f"benchmarks.{module}")


def _report():
    return from_checkout("reports.field")


class Solve:
    """With no hint, but with the shift of a problem that asks for one."""

    params, param_names = CASES, ["case"]
    number, repeat, rounds, warmup_time, timeout = 1, 3, 1, 0, 900

    def setup(self, case):
        self.solve, self.case = _report().solve, _report().EIGEN[case]()
        self.products = self.solve(self.case, self.case.shift).products

    def time_dominant_subspace(self, case):
        self.solve(self.case, self.case.shift)

    def track_products(self, case):
        return self.products

    track_products.unit = "products"


class Leagues:
    """Our time over SciPy's, both from one run: the inverse of the report's speed-up.

    asv takes a rise for a regression. A league with a wrong answer of ours has no figure.
    """

    params, param_names = ["no_hint", "same_shift", "expert"], ["league"]
    arguments, unit = ["--peers", "eigs"], "time over SciPy's"

    def setup_cache(self):
        report = _report()
        options = report.parse(self.arguments)
        cases = {name: report.measure(name, options) for name in options.cases}
        return {
            name: [1 / ratio for ratio in report.speed_ups(cases, league, "eigs").values()]
            for name, league in report.LEAGUES.items()
            if not report.wrong(cases, [league.we_shift])
        }

    setup_cache.timeout = 3600

    def track_geometric_mean(self, ratios, league):
        return statistics.geometric_mean(ratios[league]) if ratios.get(league) else math.nan

    def track_worst(self, ratios, league):
        return max(ratios.get(league, ()), default=math.nan)
