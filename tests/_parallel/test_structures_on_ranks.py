"""Structures under mpiexec."""

from pathlib import Path

from test_mpi import assert_passed, each_case, needs_mpi, needs_petsc, outcomes  # noqa: F401

SCRIPT = Path(__file__).with_name("structure_cases.py")
pytestmark = [needs_mpi, needs_petsc]
CASES = {  # with the numbers of ranks
    "every_method": (2, 3),
    "a_balanced_free_body": (2,),
    "petsc_matrices_and_saved_bases": (3,),
    "resumed_on_other_ranks": (3,),
    "the_command": (2,),
}


@each_case(CASES)
def test_with_petsc(ranks, case, outcomes):  # noqa: F811
    assert_passed(case, *outcomes(ranks))
