"""Everyday calls of `eigs` and `eigsh`: our time, and its ratio to SciPy's in the same run."""

import bignpm

from .field import from_checkout


class Everyday:
    params = [
        "damped_modes",
        "panel_flutter",
        "small_problems",
        "pagerank",
        "metastable_chain",
        "matrix_free_waves",
        "damped_solid",
    ]
    param_names = ["call"]
    number, repeat, rounds, warmup_time, timeout = 1, 3, 1, 0, 600

    def setup(self, name):
        self.call = from_checkout("everyday").GROUPS["calls"][name]()
        self.call(bignpm)

    def time_call(self, name):
        self.call(bignpm)

    def track_over_scipy(self, name):
        ours, theirs, _ = from_checkout("reports.everyday").compare(self.call, 1)
        return ours / theirs

    track_over_scipy.unit = "time over SciPy's"
