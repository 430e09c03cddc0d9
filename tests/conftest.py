import logging
import math
import os
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks import planted

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
PASSED = pytest.StashKey[bool]()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Note that a test ran to its end, for the fixtures that judge it afterwards."""
    result = yield
    item.stash[PASSED] = True
    return result


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "data" in getattr(item, "fixturenames", ()):
            item.add_marker("public_data")


@pytest.fixture(scope="session")
def data():
    """The folder of public matrices and models."""
    folder = os.environ.get("BIGNPM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BIGNPM_DATA does not name the folder of public test data")
    return Path(folder)


@pytest.fixture(autouse=True)
def steps_are_waited_for(monkeypatch):
    """However slow the machine, a run calls back and stops between two steps only."""
    monkeypatch.setattr("bignpm._run.run._PATIENCE", math.inf)
    monkeypatch.setattr("bignpm._run.run._GRACE", math.inf)


@pytest.fixture
def impatient(monkeypatch, steps_are_waited_for):
    """Every poll looks at the limits, and gives the step up at once."""
    monkeypatch.setattr("bignpm._run.run._PATIENCE", 0)
    monkeypatch.setattr("bignpm._run.run._GRACE", 0)


@pytest.fixture
def log(caplog):
    """The decisions that bignpm logs."""
    caplog.set_level(logging.INFO, logger="bignpm")
    return caplog


@pytest.fixture
def iterative(log):
    """Fail the test if a slow iteration was finished densely. Yields the solver's log."""
    yield log
    assert not any("finishing densely" in r.getMessage() for r in log.get_records("call"))


@pytest.fixture
def compiled(monkeypatch):
    """Treat a matrix of over 2,000 rows as a large one, which runs on the kernels."""
    monkeypatch.setattr("bignpm._kernels.compile._SMALL", 2000)


@pytest.fixture(params=["small", "compiled"])
def either_size(request):
    """For a matrix of some thousand rows: run the test without the kernels, and on them."""
    if request.param == "compiled":
        request.getfixturevalue("compiled")


@pytest.fixture
def usual_attempts(monkeypatch):
    """Keep a small and easy problem off the short path."""
    monkeypatch.setattr("bignpm._eigen.api.driver.suits_short_path", lambda _: False)


@pytest.fixture
def whole_matrix():
    """Give the iteration the whole of a matrix that its small components would answer."""
    with planted.whole_matrix():
        yield


@pytest.fixture(params=["by components", "whole matrix"])
def either_way(request):
    """For a reducible matrix: run the test on its components, and on the whole of it."""
    if request.param == "whole matrix":
        request.getfixturevalue("whole_matrix")


@pytest.fixture
def no_krylov_space(monkeypatch):
    """A time-stepper goes by its impulse response, as one does that is too large or too rich."""
    monkeypatch.setattr("bignpm._mor.stepper.build._MAX_COLUMNS", 0)


@pytest.fixture
def impulse_route(monkeypatch, caplog):
    """Reduce by the impulse response, as for a matrix too large to factor. Yields the log."""
    monkeypatch.setattr("bignpm._mor.route.Route._solves_pay", lambda _: False)
    caplog.set_level(logging.INFO, logger="bignpm")
    yield caplog
    assert not any("by shifted solves" in r.getMessage() for r in caplog.get_records("call"))


@pytest.fixture(params=["chosen route", "impulse route"])
def either_route(request):
    """For a model on which the cost model prefers shifted solves: run the test without them too."""
    if request.param == "impulse route":
        request.getfixturevalue("impulse_route")


@pytest.fixture
def interpolated(caplog, request):
    """Fail the test unless it interpolated, with no dense step on the full model."""
    caplog.set_level(logging.INFO, logger="bignpm")
    yield caplog
    if not request.node.stash.get(PASSED, False):  # it was skipped, or has failed already
        return
    log = "\n".join(record.getMessage() for record in caplog.get_records("call"))
    assert "interpolating" in log
    assert "all poles densely" not in log
    assert "the whole system" not in log
