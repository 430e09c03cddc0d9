"""The caller's code that fails on one rank, and sums that need no ``longdouble``."""

from pathlib import Path

from test_mpi import assert_passed, each_case, needs_mpi, outcomes  # noqa: F401

SCRIPT = Path(__file__).with_name("portability_cases.py")
CASES = {
    "operator_raises": (2,),
    "plant_raises": (2,),
    "norms_of_any_size": (2,),
    "precise_residuals": (2,),
}


@needs_mpi
@each_case(CASES)
def test_on_every_rank(ranks, case, outcomes):  # noqa: F811
    assert_passed(case, *outcomes(ranks))
