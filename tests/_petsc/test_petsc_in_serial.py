"""`solver="petsc"` and PETSc's matrices on one process. Truth comes from closed forms."""

import logging
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import bignpm
from bignpm import dominant_subspace, gallery
from bignpm._cli import main
from bignpm._linsolve.solvers import linear_solver
from bignpm._petsc.matrices import real_form

SHAPE = 13, 11, 7
A, POLES = gallery.convection_diffusion(SHAPE), gallery.convection_diffusion_eigenvalues(SHAPE)
IDENTITY = sp.eye_array(A.shape[0], format="csr")


@pytest.fixture
def PETSc():
    pytest.importorskip("petsc4py", reason="needs petsc4py; see make test-petsc")
    from petsc4py import PETSc

    yield PETSc
    for name in PETSc.Options().getAll():
        if name.startswith("bignpm_"):
            PETSc.Options().delValue(name)


def mat(PETSc, matrix):
    matrix = sp.csr_array(matrix)
    return PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))


def test_without_petsc4py_the_error_names_the_extra(monkeypatch):
    for name in "petsc4py", "petsc4py.PETSc":
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"\[petsc\].*conda-forge"):
        dominant_subspace(A, 2, shift=0.0, solver="petsc")


def test_the_real_form_acts_on_a_complex_vector_as_it_lies_in_memory():
    matrix, x = A + 1j * A.T, np.exp(1j * np.arange(A.shape[0]))
    image = real_form(sp.csr_array(matrix)) @ x.view(float)
    np.testing.assert_allclose(image.view(complex), matrix @ x, atol=1e-13)


@pytest.mark.parametrize("method", ["lu", "gamg", "ilu"])
@pytest.mark.parametrize("shift", [0.5, 0.5 + 2j])
def test_solves_and_adjoint_solves_agree_with_lapack(PETSc, method, shift):
    PETSc.Options()["bignpm_pc_type"] = method
    matrix = sp.csr_array(A - shift * IDENTITY)
    solver, dense = linear_solver(matrix, "petsc"), matrix.toarray()
    for width in 1, 5:
        b = np.random.default_rng(width).standard_normal((A.shape[0], 2 * width)).view(complex)
        np.testing.assert_allclose(solver.solve(b), np.linalg.solve(dense, b), atol=1e-11)
        expected = np.linalg.solve(dense.conj().T, b)
        np.testing.assert_allclose(solver.solve(b, adjoint=True), expected, atol=1e-11)


def test_a_pencil_is_solved_by_mumps(PETSc, caplog):
    with caplog.at_level(logging.INFO, "bignpm"):
        found = dominant_subspace(IDENTITY, 3, E=IDENTITY - 5 * A, left=True, solver="petsc")
    np.testing.assert_allclose(found.eigenvalues, 1 / (1 - 5 * POLES[:3]), rtol=1e-9)
    assert "PETSc's lu (mumps)" in caplog.text


def test_petsc_matrices_are_taken_as_they_are(PETSc):
    stiffness, mass = mat(PETSc, A), mat(PETSc, 2 * IDENTITY)
    found = dominant_subspace(stiffness, 3, E=mass, which="LR")
    np.testing.assert_allclose(found.eigenvalues, POLES[:3] / 2, rtol=1e-9)
    ports = np.ones(A.shape[0])
    rom = bignpm.reduce(
        bignpm.System(stiffness, ports, ports, E=mass, dt=0, solver="petsc"), 3, "modal"
    )
    np.testing.assert_allclose(rom.poles, POLES[:3] / 2, rtol=1e-9)


def test_options_with_our_prefix_choose_petsc_and_others_do_not(PETSc, caplog):
    for name, is_heeded in ("pc_type", False), ("bignpm_pc_type", True):
        PETSc.Options()[name] = "sor"
        with caplog.at_level(logging.INFO, "bignpm"):
            found = dominant_subspace(A, 2, shift=0.0)
        PETSc.Options().delValue(name)
        np.testing.assert_allclose(found.eigenvalues, POLES[1::-1], rtol=1e-9)
        assert ("gmres with sor" in caplog.text) == is_heeded


def test_the_command_line_takes_the_solver(PETSc, tmp_path, caplog):
    sp.save_npz(tmp_path / "A.npz", A)
    arguments = "-r", "2", "--shift", "0", "--solver", "petsc", "-o", str(tmp_path / "out.npz")
    with caplog.at_level(logging.INFO, "bignpm"):
        assert main(["subspace", str(tmp_path / "A.npz"), *arguments]) == 0
    np.testing.assert_allclose(bignpm.load_subspace(tmp_path / "out.npz").eigenvalues, POLES[1::-1])
    assert "mumps" in caplog.text


ENDLESS_FACTORISATION = """
import ctypes, sys, threading
from petsc4py import PETSc
from bignpm._cli import main

class Endless:
    def setUp(self, pc):
        threading.Timer(0.5, lambda: print("inside", flush=True)).start()
        libc = ctypes.CDLL(None)
        libc.pthread_mutex_lock(mutex := ctypes.create_string_buffer(64))
        libc.pthread_mutex_lock(mutex)  # like MUMPS, this does not return for a signal

PETSc.Options().insertString("-bignpm_pc_type python -bignpm_pc_python_type __main__.Endless")
sys.exit(main(["subspace", "A.npz", "-r", "2", "--shift", "0", *sys.argv[1:]]))
"""


@pytest.mark.parametrize(
    ("flags", "signals", "code", "answer"),
    [
        ([], [signal.SIGTERM], 143, "stopped by SIGTERM while"),
        (["--time-limit", "3"], [], 3, "stopped by the time limit while"),
        (["--checkpoint", "F"], [signal.SIGINT] * 2, 75, "will save and stop after"),
    ],
)
def test_the_command_line_answers_from_inside_petsc(PETSc, tmp_path, flags, signals, code, answer):
    sp.save_npz(tmp_path / "A.npz", A)
    command, pipe = [sys.executable, "-c", ENDLESS_FACTORISATION, *flags], subprocess.PIPE
    with subprocess.Popen(command, cwd=tmp_path, stdout=pipe, stderr=pipe, text=True) as job:
        try:
            assert job.stdout.readline() == "inside\n"
            for number in signals[:1]:
                job.send_signal(number)
            assert f"{answer} setting up a preconditioner for A − σE" in job.stderr.readline()
            for number in signals[1:]:
                job.send_signal(number)
            assert job.wait(60) == code
        finally:
            job.kill()


def test_a_structure_may_be_made_of_petsc_matrices(PETSc):
    M, D, K = (mat(PETSc, value * np.eye(3)) for value in (1.0, 0.1, 4.0))
    springs = bignpm.System.second_order(M, D, K, np.ones(3))
    np.testing.assert_allclose(springs.frequency_response([0.0, 2.0]).ravel(), [3 / 4, 3 / 0.2j])


def test_a_binary_file_that_petsc_writes_is_read(PETSc, tmp_path):
    tall, path = np.arange(6.0).reshape(3, 2), str(tmp_path / "saved")
    viewer = PETSc.Viewer().createBinary(path, "w")
    mat(PETSc, A).view(viewer)
    PETSc.Vec().createWithArray(POLES.real.copy()).view(viewer)
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    mat(PETSc, tall).convert("dense").view(viewer)
    viewer.destroy()
    assert (bignpm.load_matrix(path) != A).nnz == 0
    np.testing.assert_array_equal(bignpm.load_matrix(path, variable="vec1")[:, 0], POLES.real)
    np.testing.assert_array_equal(bignpm.load_matrix(path, variable="mat2"), tall)
