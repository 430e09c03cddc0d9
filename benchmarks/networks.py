"""Chip packages and supply networks with many ports, in SI units, and a specialist's reduction.

`scale` refines a mesh.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import bignpm
from benchmarks.structures import assembled, voxel_mesh
from benchmarks.vibration import gains, new_directions


class Network(NamedTuple):
    """``E x' = (A + Σ p[k] films[k]) x + B u`` and ``y = Bᵀx``."""

    E: sp.csr_array
    A: sp.csr_array
    B: sp.csr_array
    band: tuple[float, float]  # which only the specialist is told
    films: tuple = ()
    ranges: tuple = ()

    def at(self, p):
        A = self.A + sum(value * film for value, film in zip(p, self.films, strict=True))
        return Network(self.E, A, self.B, self.band)

    def system(self):
        return bignpm.System(self.A, self.B, self.B.T, E=self.E, dt=0)

    def family(self):
        return bignpm.ParametricSystem(self.system(), A=self.films, ranges=self.ranges)

    def response(self, omega):
        """By SciPy's LU."""
        B = self.B.toarray().astype(complex)
        matrices = (sp.csc_array(1j * w * self.E - self.A) for w in np.ravel(omega))
        return np.array([B.T @ splu(each, "MMD_AT_PLUS_A").solve(B) for each in matrices])


def _conduction(cells, size, materials, sources):
    """Trilinear bricks, cooled above and below. Both functions take the centres in the unit cube.

    `materials` gives each brick's conductivity and heat capacity, and `sources` its port or −1.
    """
    cells, size = np.round(cells).astype(int), np.array(size)
    nodes, bricks = voxel_mesh(cells, size, lambda *centres: materials(*centres)[0] > 0)
    h, centres = size / cells, (nodes[bricks].mean(axis=1) / size).T
    masses = [step * (1 + np.eye(2)) / 6 for step in h]
    slopes = [(2 * np.eye(2) - 1) / step for step in h]
    along = ([slopes[k] if k == axis else masses[k] for k in range(3)] for axis in range(3))
    stiffness = sum(functools.reduce(np.kron, lines) for lines in along)
    conductivity, capacity = (values[:, None, None] for values in materials(*centres))
    K = assembled(bricks, conductivity * stiffness)
    E = assembled(bricks, capacity * functools.reduce(np.kron, masses))
    ports = sources(*centres).astype(int)
    places = bricks[ports >= 0].ravel(), ports[ports >= 0].repeat(8)
    B = sp.csr_array((np.ones(len(places[0])), places), (len(nodes), ports.max() + 1))
    faces = np.isclose(nodes[:, 2], size[2]), nodes[:, 2] == 0
    films = tuple(sp.diags_array(-h[0] * h[1] * face, format="csr") for face in faces)
    return Network(E, -K, sp.csr_array(B / B.sum(axis=0)), (1e-4, 1e5), films, ((1, 1e4),) * 2)


def package(scale=1.0, blocks=(6, 4)):
    """A die in mould, on a board with a copper layer. The film coefficients are parameters."""

    def regions(x, y, z):
        reach = np.maximum(abs(x - 0.5), abs(y - 0.5))
        copper = abs(z - 0.19) < 0.5 / round(24 * scale) + 1e-9
        return [(reach < 0.19) & (abs(z - 0.55) < 0.09), copper, z < 0.4, reach < 0.38]

    def materials(*centres):
        found = regions(*centres)
        return np.select(found, [140, 390, 0.3, 0.8]), np.select(
            found, [1.6e6, 3.4e6, 2.2e6, 1.7e6]
        )

    def sources(x, y, z):
        row, column = (
            (u - 0.31) / 0.38 * count // 1 for u, count in zip((x, y), blocks, strict=True)
        )
        return np.where(regions(x, y, z)[0], row * blocks[1] + column, -1)

    return _conduction(scale * np.array([64, 64, 24]), (0.032, 0.032, 0.004), materials, sources)


def power_module(scale=1.0):
    """Forty chips on a ceramic between copper, over a thick base plate."""

    def chip(x, y, z):
        return (z > 0.86) & (abs(8 * x % 1 - 0.5) < 0.3) & (abs(5 * y % 1 - 0.5) < 0.26)

    def materials(x, y, z):
        found = [chip(x, y, z), z < 0.5, (z > 0.62) & (z < 0.74), z < 0.86]
        return np.select(found, [120, 170, 24, 390]), np.select(found, [1.7e6, 2.2e6, 3e6, 3.4e6])

    def sources(x, y, z):
        return np.where(chip(x, y, z), 8 * x // 1 * 5 + 5 * y // 1, -1)

    return _conduction(scale * np.array([80, 50, 16]), (0.12, 0.06, 0.006), materials, sources)


def _links(first, second, conductances, n):
    element = np.array([[1.0, -1], [-1, 1]])
    return assembled(np.c_[first, second], conductances[:, None, None] * element, n)


def _mesh(side, rng):
    """The conductances of a square mesh of uneven wires."""
    node = np.arange(side**2).reshape(side, side)
    first = np.r_[node[:-1].ravel(), node[:, :-1].ravel()]
    second = np.r_[node[1:].ravel(), node[:, 1:].ravel()]
    return node, _links(first, second, 10 ** rng.uniform(0.5, 1.5, len(first)), side**2)


def supply(scale=1.0, ports=32, seed=0):
    """A chip's supply mesh, with capacitors on most nodes, and pads of 0.5 nH and 20 mΩ."""
    rng = np.random.default_rng(seed)
    node, G = _mesh(round(200 * scale), rng)
    pads = sp.eye_array(node.size, format="csc")[:, node[10::25, 10::25].ravel()]
    capacitors = 10 ** rng.uniform(-14, -12, node.size) * (rng.random(node.size) < 0.7)
    count = pads.shape[1]
    E = sp.diags_array(np.r_[capacitors, np.full(count, 5e-10)], format="csr")
    A = sp.block_array([[-G, -pads], [pads.T, -0.02 * sp.eye_array(count)]], format="csr")
    chosen = rng.choice(np.flatnonzero(capacitors), ports, replace=False)
    return Network(E, A, sp.eye_array(E.shape[0], format="csr")[:, chosen], (1e6, 1e12))


def netlist(scale=1.0, ports=48, seed=2):
    """A supply as a netlist has it: each pad's resistor has a node, and capacitors couple wires."""
    rng = np.random.default_rng(seed)
    node, G = _mesh(round(160 * scale), rng)
    pads = node[5::20, 5::20].ravel()
    count, n = len(pads), node.size
    coupled = rng.choice(n - 2, n // 3, replace=False)
    C = sp.diags_array(10 ** rng.uniform(-13, -11.5, n))
    C = C + _links(coupled, coupled + 2, 10 ** rng.uniform(-14, -13, len(coupled)), n)
    coils = sp.vstack([sp.eye_array(n, format="csc")[:, pads], -sp.eye_array(count)])
    G = sp.block_diag([G, sp.diags_array(rng.uniform(10, 40, count))])
    E = sp.block_diag([C, sp.csr_array((count, count)), 2e-10 * sp.eye_array(count)], format="csr")
    A = sp.block_array([[-G, -coils], [coils.T, None]], format="csr")
    chosen = rng.choice(n, ports, replace=False)
    return Network(E, A, sp.eye_array(E.shape[0], format="csr")[:, chosen], (1e6, 1e13))


MODELS = {
    "package": lambda scale=1.0: package(scale).at((10, 100)),
    "package_96": lambda scale=1.0: package(scale, (12, 8)).at((1000, 10)),
    "supply": supply,
    "supply_128": functools.partial(supply, ports=128, seed=1),
}
OTHERS = {  # which had no part in the design
    "power_module": lambda scale=1.0: power_module(scale).at((5, 5000)),
    "netlist": netlist,
}


class Specialist:
    """What a specialist would write on CHOLMOD: two block moments at each of some real shifts.

    Each shift goes where its two latest models differ most in the band. It stops once they agree
    to `tol`, and neither truncates nor confirms.
    """

    def __init__(self, model, tol=1e-4):
        self._model, self._B, omega = model, model.B.toarray(), np.geomspace(*model.band, 40)
        self.basis, self._small = np.zeros((len(self._B), 0)), np.zeros((2, 0, 0))
        earlier, unused, planned = 0, np.ones(len(omega)), [0, 39, 20]
        while planned:
            unused[place := planned.pop(0)] = 0
            solve = self._solver(omega[place] * model.E - model.A)
            self._extend(first := solve(self._B))
            self._extend(solve(model.E @ first))
            values = self.response(omega)
            change, earlier = gains(values - earlier), values
            if not planned and unused.any() and change.max() > tol * gains(values).max():
                planned.append(np.argmax(change * unused))

    def response(self, omega):
        (E, A), B = self._small, self._ports
        return np.array([B.T @ np.linalg.solve(1j * w * E - A, B) for w in omega])

    @staticmethod
    def _solver(matrix):
        from sksparse.cholmod import cholesky

        matrix = sp.csc_matrix(matrix)
        matrix.indices, matrix.indptr = np.int32(matrix.indices), np.int32(matrix.indptr)
        if abs(matrix - matrix.T).max() <= 1e-14 * abs(matrix).max():
            return cholesky(matrix)
        return splu(matrix, "MMD_AT_PLUS_A").solve

    def _extend(self, block):
        if not (count := (block := new_directions(self.basis, block)).shape[1]):
            return
        self.basis = np.hstack([self.basis, block])
        self._small = np.pad(self._small, [(0, 0), (0, count), (0, count)])
        for small, X in zip(self._small, (self._model.E, self._model.A), strict=True):
            small[:, -count:] = self.basis.T @ (X @ block)
            small[-count:] = (X.T @ block).T @ self.basis
        self._ports = self.basis.T @ self._B
