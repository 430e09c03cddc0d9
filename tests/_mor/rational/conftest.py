import logging

import pytest


@pytest.fixture
def interpolated(caplog):
    """Fail the test unless it interpolated, with no dense step on the full model."""
    caplog.set_level(logging.INFO, logger="bignpm")
    yield caplog
    log = "\n".join(record.getMessage() for record in caplog.get_records("call"))
    assert "interpolating" in log
    assert "all poles densely" not in log
    assert "the whole system" not in log
