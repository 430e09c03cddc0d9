"""The typed options are the keywords of the public functions, with the same defaults."""

import dataclasses
import inspect

import bignpm
from bignpm._eigen.options import SolverOptions

DEFAULTS = {each.name: each.default for each in dataclasses.fields(SolverOptions)}


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    assert all(each.kind is not each.VAR_KEYWORD for each in parameters)
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


def test_dominant_subspace():
    assert keywords(bignpm.dominant_subspace) == DEFAULTS | {
        "E": None,
        "which": "LM",
        "interval": None,
    }


def test_reduce_spells_out_those_that_it_does_not_set_itself():
    shared = {name: DEFAULTS[name] for name in DEFAULTS.keys() - {"left", "method", "solver"}}
    assert shared.items() <= keywords(bignpm.reduce).items()
