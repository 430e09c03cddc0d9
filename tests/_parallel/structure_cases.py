"""What test_structures_on_ranks.py runs on every rank. Truth comes from direct solves."""

import os
import sys

import numpy as np
import scipy.io
import scipy.sparse as sp
from job_cases import on_first, result
from mpi_cases import assert_same_everywhere, main, mine, spread, whole
from numpy.testing import assert_allclose
from petsc4py import PETSc
from resume_cases import on_changing_ranks
from vibrating import assert_fits, bar, dashpots, rotor, states, with_multipliers

import bignpm
from bignpm import System, reduce

(K, M, NODES, _), B = bar()
N, BAND = len(B), (0, 4e4)
D = 1e-6 * K + dashpots(N, [100], 300.0)
HELD = sp.csr_array(K + sp.diags_array(1e36 * (np.arange(N) < 27)))


def shared(comm, M, D, K, B, wrap=spread):
    if comm is None:
        return System.second_order(M, D, K, B)
    square = (None if X is None else wrap(sp.csr_array(X), comm) for X in (M, D, K))
    return System.second_order(*square, B[mine(len(B), comm)])


def displacements(comm, rom, s):
    """Under the last input, from all ranks."""
    state = rom.to_full(np.linalg.solve(s * np.eye(rom.n) - rom.A, rom.B[:, -1]))
    return whole(state[: len(state) // 2], comm)


def every_method(comm, folder):
    mass, stiffness, loads, _ = with_multipliers(*bar())
    for model, options in [
        ((M, D, K, B), {"band": BAND}),
        ((M, None, (1 + 0.02j) * HELD, B), {"r": 40}),
        ((mass, None, stiffness, loads), {"band": BAND, "method": "modal", "max_error": 1e-3}),
        ((M, D, K, B), {"band": BAND, "interface": range(N - 27, N), "max_error": 1e-3}),
        ((*rotor(), np.eye(80)[:, [9, 60]]), {"band": (0, 40)}),
    ]:
        rom = reduce(shared(comm, *model), **options)
        assert_same_everywhere(comm, *rom.structure)
        assert_fits(rom, *model)
        assert abs(rom.n - reduce(shared(None, *model), **options).n) <= 2
        true = states(*model, [s := 0.3j * rom.error().band[1]])[0, :, -1]
        assert np.linalg.norm(displacements(comm, rom, s) - true) < 0.02 * np.linalg.norm(true)


def a_balanced_free_body(comm, folder):
    model = M, 2e-6 * K, K, B
    rom, true = reduce(shared(comm, *model), 40, "balanced"), states(*model, [2e3j])[0]
    assert abs(rom.frequency_response(2e3) - B.T @ true).max() <= rom.error_bound
    assert np.sum(abs(rom.poles) < 1e-6) == 12
    assert_allclose(displacements(comm, rom, 2e3j), true[:, -1], atol=0.02 * abs(true).max())


def petsc_matrices_and_saved_bases(comm, folder):
    def mat(matrix, comm):
        rows = matrix[mine(N, comm)]
        size = [(rows.shape[0], N)] * 2
        return PETSc.Mat().createAIJ(size, csr=(rows.indptr, rows.indices, rows.data), comm=comm)

    system = shared(comm, M, D, HELD, B, mat)
    assert_allclose(system.frequency_response(1e3), B.T @ states(M, D, HELD, B, [1e3j])[0])
    bignpm.save(path := folder / "bases.npz", rom := reduce(system, band=BAND), bases=True)
    comm.Barrier()
    state = np.arange(1.0, rom.n + 1)
    parts = [whole(half, comm) for half in np.split(rom.to_full(state), 2)]
    assert_allclose(bignpm.load_system(path).to_full(state), np.concatenate(parts), atol=1e-9)


def resumed_on_other_ranks(comm, folder):
    def run(part):
        rom = reduce(shared(part, M, D, K, B), band=BAND, checkpoint=folder / "run", time_limit=0)
        assert_fits(rom, M, D, K, B)
        return rom.error().rigid_modes

    assert on_changing_ranks(comm, run) == 6


def the_command(comm, folder):
    os.chdir(folder)
    order = np.random.default_rng(0).permutation(N)
    mass, stiffness = (X[order][:, order] for X in (M, HELD))
    on_first(comm, scipy.io.savemat, "part.mat", {"K": stiffness, "M": mass})
    row = int(np.flatnonzero(order == N - 1)[0])
    line = f"reduce part.mat --interface {row + 1} --band 0 4e4 --max-error 1e-3 -o rom.npz --bases"
    assert result(comm, f"{line} --checkpoint command")["ranks"] == comm.size
    rom, force = bignpm.load_system("rom.npz"), np.eye(N)[:, [row]]
    assert_fits(rom, mass, None, stiffness, force)
    static = states(mass, None, stiffness, force, [0])[0, :, 0].real
    assert_allclose(rom.to_full(np.eye(rom.n)[0])[:N], static / static[row], atol=1e-7)


if __name__ == "__main__":
    main(globals(), *sys.argv[1:])
