"""The gallery at full size. A peak is that of the whole process, the matrix included."""

import numpy as np
import scipy.sparse as sp

import bignpm
from bignpm import gallery
from bignpm._linsolve.build import as_operator

RANKS = {"heat2d": 10, "heat3d": 10, "oscillators": 10, "markov": 8, "disk": 6}


class _Slow:
    number, repeat, rounds, warmup_time = 1, 3, 1, 0


class BlockProduct(_Slow):
    params, param_names = ["heat3d", "markov"], ["case"]
    powers = np.array(20 * [[1.0, 0.0, 0.0]])

    def setup(self, case):
        self.operator = as_operator(gallery.matrix(case))
        self.block = np.random.default_rng(0).standard_normal((self.operator.layout.n, 8))
        self.operator.apply(self.block)

    def time_polynomial(self, case):
        self.operator.polynomial(self.powers, self.block)


class Solve(_Slow):
    params, param_names = list(RANKS), ["case"]

    def setup(self, case):
        self.A = gallery.matrix(case)
        self.products = bignpm.dominant_subspace(self.A, RANKS[case]).products

    def time_dominant_subspace(self, case):
        bignpm.dominant_subspace(self.A, RANKS[case])

    def peakmem_dominant_subspace(self, case):
        bignpm.dominant_subspace(self.A, RANKS[case])

    def track_products(self, case):
        return self.products

    track_products.unit = "products"


class Reduce(_Slow):
    params, param_names = ["modal", "balanced"], ["method"]

    def setup(self, method):
        self.system = gallery.system("heat2d")
        self.time_reduce(method)

    def time_reduce(self, method):
        bignpm.reduce(self.system, 10, method=method)

    def peakmem_reduce(self, method):
        bignpm.reduce(self.system, 10, method=method)


class ReduceStiff(_Slow):
    """Time scales over many decades. A System keeps its factors, so each call builds one."""

    params, param_names = ["rod", "plate", "membrane", "descriptor"], ["case"]

    def setup(self, case):
        self.E, self.dt, self.r = None, 0, 12
        if case == "rod":
            self.A, self.dt = gallery.heat((20_000,)), 1
        elif case == "membrane":  # lightly damped, in positions and velocities
            generator = gallery.convection_diffusion((100, 91))
            K, unit = -(generator + generator.T) / 2, sp.eye_array(generator.shape[0])
            self.A, self.r = sp.block_array([[None, unit], [-K, -0.2 * K]], format="csr"), 20
        else:
            self.A = gallery.convection_diffusion((200, 200))
        index = np.arange(self.A.shape[0])
        if case == "descriptor":  # every third cell stores no heat
            self.E = sp.diags_array(1.0 * (index % 3 > 0), format="csr")
        percent = 100 * index // len(index)
        self.B, self.C = 1.0 * (percent[:, None] == [70, 90]), 1.0 * (percent == [[20], [35]])
        self.time_balanced(case)

    def time_balanced(self, case):
        system = bignpm.System(self.A, self.B, self.C, E=self.E, dt=self.dt)
        bignpm.reduce(system, self.r, "balanced")

    def peakmem_balanced(self, case):
        self.time_balanced(case)


class Implicit(_Slow):
    """One step of backward Euler, with the grid that suits each linear solver."""

    params, param_names = ["lu", "amg"], ["solver"]

    def setup(self, solver):
        generator = gallery.convection_diffusion((250, 230) if solver == "lu" else (40, 36, 32))
        self.A = sp.eye_array(generator.shape[0], format="csr")
        self.E = self.A - 100 * generator
        self.time_dominant_subspace(solver)

    def time_dominant_subspace(self, solver):
        bignpm.dominant_subspace(self.A, 6, E=self.E, solver=solver)
