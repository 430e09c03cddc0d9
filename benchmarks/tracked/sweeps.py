"""A tracker with a shift, through sweeps of 100 pencils."""

import inspect

import bignpm

from .field import from_checkout


class Sweeps:
    params = ["bar", "tension", "load", "interior", "small"]
    param_names = ["sweep"]
    timeout = 300

    def setup(self, name):
        if "shift" not in inspect.signature(bignpm.Tracker).parameters:
            raise NotImplementedError  # which has asv skip an earlier commit
        self.sweeps = from_checkout("sweeps")
        self.sweep = self.sweeps.SWEEPS[name]()
        self.sweeps.tracked(self.sweep._replace(count=20))  # to load the kernels

    def track_seconds_for_a_pencil(self, name):
        return self.sweeps.tracked(self.sweep)[0]

    track_seconds_for_a_pencil.unit = "seconds"

    def track_time_over_eigsh(self, name):
        peer = min(self.sweeps.by_eigsh(self.sweep, mode)[0] for mode in (False, True))
        return self.sweeps.tracked(self.sweep)[0] / peer

    track_time_over_eigsh.unit = "ratio"
