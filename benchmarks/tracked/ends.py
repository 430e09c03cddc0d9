"""`eigs` and `eigsh` at the other ends of the spectrum, at 50,000 states."""

import bignpm

from .field import from_checkout


class Ends:
    params = ["laplacian_SM", "laplacian_SA", "laplacian_LR", "flow_SM", "flow_LR", "swirl_LR"]
    param_names = ["call"]
    number, repeat, rounds, warmup_time, timeout = 1, 3, 1, 0, 300

    def setup(self, name):
        if not hasattr(bignpm, "eigsh"):
            raise NotImplementedError  # which has asv skip an earlier commit
        self.call = from_checkout("ends").CALLS[name]()
        self.time_call(name)

    def time_call(self, name):
        getattr(bignpm, self.call.function)(self.call.A, 6, which=self.call.which)
