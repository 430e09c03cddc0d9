"""Many ports, initial states and parameters under mpiexec."""

from pathlib import Path

from test_mpi import assert_passed, each_case, needs_mpi, needs_petsc, outcomes  # noqa: F401

SCRIPT = Path(__file__).with_name("network_cases.py")
pytestmark = [needs_mpi, needs_petsc]
CASES = {  # with the numbers of ranks
    "many_ports": (2,),
    "an_initial_state": (2,),
    "parameters": (2, 3),
    "resumed_on_other_ranks": (3,),
}


@each_case(CASES)
def test_with_petsc(ranks, case, outcomes):  # noqa: F811
    assert_passed(case, *outcomes(ranks))
