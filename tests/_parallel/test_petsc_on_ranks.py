"""Implicit models under mpiexec, on one to four local ranks."""

from pathlib import Path

from test_mpi import assert_passed, each_case, finish, mpiexec, needs_mpi, needs_petsc, outcomes  # noqa: F401

SCRIPT = Path(__file__).with_name("petsc_cases.py")
pytestmark = [needs_mpi, needs_petsc]
CASES = {  # with the numbers of ranks
    "mass_matrix": (1, 2, 3, 4),
    "shifts": (1, 2, 3),
    "shift_at_an_eigenvalue": (2,),
    "other_ends": (2, 3),
    "singular_mass": (3,),
    "bad_units": (2,),
    "fewer_rows_than_ranks": (4,),
    "scipys_calls": (2,),
    "sweep": (2,),
    "responses": (1, 3, 4),
    "continuous_reduction": (1, 2, 3),
    "discrete_reduction": (2, 4),
    "unstable_flow": (3,),
    "structure": (2,),
    "descriptor": (2,),
    "small_system": (4,),
    "fixed_states": (2, 3, 4),
    "multigrid": (2, 3),
    "zeros_on_the_diagonal": (2,),
    "a_build_without_mumps": (2,),
    "petsc_matrices": (1, 2, 3),
    "options_database": (2,),
    "another_direct_solver": (1, 2),
    "failed_solves": (2, 3),
    "preconditioner_raises_on_one_rank": (1, 2),
    "sub_communicators": (4,),
    "checkpoint": (2,),
}


@each_case(CASES)
def test_on_every_rank(ranks, case, outcomes):  # noqa: F811
    assert_passed(case, *outcomes(ranks))


FIRST_USE = """
import os, signal, bignpm
from mpi4py import MPI
heard = []
signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
if MPI.COMM_WORLD.rank == 0:  # the other rank never starts PETSc
    A = bignpm.mpi.DistributedMatrix(bignpm.gallery.heat((20, 17)), MPI.COMM_SELF)
    found = bignpm.dominant_subspace(A, 1, shift=1.0)
    assert abs(found.eigenvalues[0] - bignpm.gallery.heat_eigenvalues((20, 17))[0]) < 1e-12
os.kill(os.getpid(), signal.SIGTERM)
MPI.COMM_WORLD.Barrier()
assert heard
"""


def test_starting_petsc_waits_for_no_other_rank_and_keeps_the_handlers():
    output = finish(job := mpiexec(2, "-c", FIRST_USE))
    assert job.returncode == 0, output


NESTED = """
import bignpm, bignpm._parallel.mpi_layout
from mpi4py import MPI
from petsc_cases import options, plate, spread
bignpm._parallel.mpi_layout._GRACE, bignpm._parallel.mpi_layout._SLOWER = 0.5, 0
class Block:
    def apply(self, pc, x, y):
        x.copy(y)
        if MPI.COMM_WORLD.rank:
            raise ZeroDivisionError("in a block")
A, E = (spread(matrix, MPI.COMM_WORLD) for matrix in plate())
with options(pc_type="bjacobi", sub_pc_type="python", sub_pc_python_type="__main__.Block"):
    bignpm.dominant_subspace(A, 2, E=E)
"""


def test_a_failure_deep_inside_a_preconditioner_ends_the_job():
    output = finish(job := mpiexec(2, "-c", NESTED, cwd=SCRIPT.parent))
    assert job.returncode == 1, output
    assert "aborting the MPI job: rank 1" in output
    assert "ZeroDivisionError: in a block" in output
