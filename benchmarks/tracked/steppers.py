"""The steps that a reduction takes of a time-stepper."""

import importlib.util

import bignpm

from .field import from_checkout


class Steppers:
    params = ["plate", "channel", "membrane", "cooled plate", "network"], [False, True]
    param_names = ["stepper", "adjoint"]
    timeout = 300

    def setup(self, name, adjoint):
        if not (adjoint or importlib.util.find_spec("bignpm._mor.stepper")):
            raise NotImplementedError  # which has asv skip an earlier commit
        steppers = from_checkout("steppers")
        self.system = steppers.as_stepper(steppers.STABLE[name](), adjoint=adjoint)

    def track_steps(self, name, adjoint):
        bignpm.reduce(self.system, method="balanced", max_error=1e-3)
        return self.system.A.steps

    track_steps.unit = "steps"
