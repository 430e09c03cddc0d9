"""What test_networks_on_ranks.py runs on every rank. Truth comes from dense solves."""

import sys

import numpy as np
import scipy.sparse as sp
from circuits import least_resistance, plate, true_error
from mpi_cases import assert_same_everywhere, main, mine, spread, whole
from numpy.testing import assert_allclose
from resume_cases import on_changing_ranks

import bignpm
from benchmarks import networks
from bignpm import ParametricSystem, System, reduce

SLOW, FAST = np.geomspace(1e-3, 1e3, 13), np.geomspace(1e7, 1e16, 28)
EDGE = sp.diags_array(-1.0 * (np.arange(400) < 20), format="csr")


def shared(comm, system):
    if comm is None:
        return system
    rows = mine(system.n, comm)
    A, E = (spread(sp.csr_array(X), comm) for X in (system.A, system.E))
    return System(A, system.B[rows], system.C[:, rows], E=E, dt=0)


def family(comm):
    term = EDGE if comm is None else spread(EDGE, comm)
    return ParametricSystem(shared(comm, plate(2, True)), A=[term], ranges=[(1e-2, 1e2)])


def many_ports(comm, folder):
    for system, omega in (plate(14), SLOW), (networks.supply(0.1, 12).system(), FAST):
        rom = reduce(shared(comm, system), match_dc=True)
        assert_same_everywhere(comm, rom.A, rom.C, rom.D)
        peak = rom.error().omega[rom.error().full_gain.argmax()]
        assert true_error(system, rom, np.r_[omega, peak]) <= 1e-3
        assert least_resistance(rom, omega) > -1e-10
        assert "semidefinite" in rom.error().passivity


def an_initial_state(comm, folder):
    x0, t, u = np.linspace(1, 2, 400), np.r_[0, np.geomspace(1e-2, 1e3, 12)], np.zeros((13, 2))
    rom = reduce(shared(comm, plate(2)), x0=x0[mine(400, comm)])
    assert_allclose(rom.simulate(u, rom.x0, t=t), plate(2).simulate(u, x0, t=t), atol=2e-3)


def parameters(comm, folder):
    rom = reduce(family(comm), x0=np.ones(400)[mine(400, comm)])
    assert_same_everywhere(comm, rom.system.A, rom.x0)
    assert_allclose(whole(rom.to_full(rom.x0), comm), 1)
    bignpm.save(folder / "rom.npz", rom, bases=True)
    comm.Barrier()
    loaded = bignpm.load_system(folder / "rom.npz")
    assert_allclose(loaded.to_full(loaded.x0), np.ones(400))
    for p in 1e-2, 0.7, 40:
        assert true_error(family(None).at(p), loaded.at(p), np.r_[0, SLOW]) <= 1e-3


def resumed_on_other_ranks(comm, folder):
    def run(part):
        rom = reduce(family(part), checkpoint=folder / "run", time_limit=0)
        return true_error(family(None).at(3), rom.at(3), np.r_[0, SLOW])

    assert on_changing_ranks(comm, run) <= 1e-3


if __name__ == "__main__":
    main(globals(), *sys.argv[1:])
