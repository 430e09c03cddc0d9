"""Stiffness and mass matrices of steel parts and frames, in SI units. `scale` refines a mesh."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

_YOUNG, _POISSON, _DENSITY = 2.1e11, 0.3, 7850.0
_SHEAR = _YOUNG / (2 * (1 + _POISSON))
_LAME = 2 * _SHEAR * _POISSON / (1 - 2 * _POISSON)


class Part(NamedTuple):
    """``K x = λ M x``. A solid has three states for each of its `nodes`."""

    K: sp.csr_array
    M: sp.csr_array
    nodes: np.ndarray | None = None
    shift: float = 0.0  # below its lowest eigenvalue, as a Cholesky factorisation needs

    def clamped(self, where: Callable) -> "Part":
        held = where(*self.nodes.T)
        free = np.flatnonzero(~held.repeat(3))
        return Part(self.K[free][:, free], self.M[free][:, free], self.nodes[~held])


def assembled(states, elements, n=None):
    """The sum of element matrices: one for each row of `states`, or one for all."""
    count, size = states.shape
    states, n = states.astype(np.int32), n or states.max() + 1
    values = np.broadcast_to(elements, (count, size, size)).ravel()
    matrix = sp.csr_array((values, (states.repeat(size), np.tile(states, size).ravel())), (n, n))
    matrix.eliminate_zeros()
    return matrix


def _solid(nodes, cells, gradients, masses):
    """From ``∫ ∂ᵢφₐ ∂ⱼφᵦ`` and ``∫ φₐ φᵦ`` of each cell, with the axes [..., a, i, b, j]."""
    trace = np.einsum("...akbk->...ab", gradients)[..., :, None, :, None] * np.eye(3)[:, None]
    stiffness = _LAME * gradients + _SHEAR * (gradients.swapaxes(-1, -3) + trace)
    states = (3 * cells[:, :, None] + np.arange(3)).reshape(len(cells), -1)
    K = assembled(states, stiffness.reshape(-1, *2 * states.shape[1:]))
    return Part(K, sp.kron(assembled(cells, _DENSITY * masses), sp.eye_array(3), "csr"), nodes)


def voxel_mesh(cells, size, inside=None):
    """The nodes and the bricks of a box. `inside` picks by their centres in the unit cube."""
    cells, corners = np.round(cells).astype(int), np.argwhere(np.ones((2, 2, 2)))
    filled = np.argwhere(np.ones(cells))
    filled = filled[inside(*((filled + 0.5) / cells).T)] if inside else filled
    used, numbers = np.unique((filled[:, None] + corners).reshape(-1, 3), True, True, axis=0)[::2]
    return used * (size / cells), numbers.reshape(-1, 8)


def bricks(cells, size, inside=None):
    """Trilinear elements on that mesh."""
    h = size / np.round(cells)

    def integrals(left, right):
        """Of products of shape functions, differentiated along these axes or along none."""
        slope, lines = np.array([[-1.0, -1], [1, 1]]) / 2, []
        for axis, step in enumerate(h):
            plain = [step * (1 + np.eye(2)) / 6, slope.T, slope, (2 * np.eye(2) - 1) / step]
            lines.append(plain[2 * (axis == left) + (axis == right)])
        return functools.reduce(np.kron, lines)

    gradients = np.array([[integrals(i, j) for j in range(3)] for i in range(3)])
    gradients = gradients.transpose(2, 0, 3, 1)
    return _solid(*voxel_mesh(cells, size, inside), gradients, integrals(None, None))


def tetrahedra(cells, size, inside=None, seed=0):
    """Linear elements on a jittered grid, in the random numbering of a mesher."""
    cells, rng = np.round(cells).astype(int), np.random.default_rng(seed)
    grid = np.argwhere(np.ones(cells + 1))
    interior = (grid > 0) & (grid < cells)
    points = rng.permutation(grid + interior * rng.uniform(-0.25, 0.25, grid.shape))
    mesh = Delaunay(points)
    corners = points[mesh.simplices]
    kept = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > 6e-3  # flat ones lie on the faces
    kept &= inside(*(corners.mean(axis=1) / cells).T) if inside else True
    # Elements that hang on by an edge or a corner would make a mechanism.
    first, side = np.nonzero(kept[:, None] & kept[mesh.neighbors] & (mesh.neighbors >= 0))
    faces = sp.coo_array((side >= 0, (first, mesh.neighbors[first, side])), (len(kept),) * 2)
    pieces = connected_components(faces, directed=False)[1]
    simplices = mesh.simplices[pieces == np.bincount(pieces).argmax()]
    used, numbers = np.unique(simplices, return_inverse=True)
    nodes, numbers = points[used] * size / cells, numbers.reshape(-1, 4)
    affine = np.dstack([np.ones(numbers.shape), nodes[numbers]])
    slopes, volumes = np.linalg.inv(affine)[:, 1:], abs(np.linalg.det(affine)) / 6
    gradients = np.einsum("e,eia,ejb->eaibj", volumes, slopes, slopes)
    return _solid(nodes, numbers, gradients, volumes[:, None, None] * (1 + np.eye(4)) / 20)


def angle(x, y, z):
    rib, bore = (abs(y - 0.4) < 0.1) & (x + z < 1), np.hypot(2 * x - 1.6, y - 0.75) <= 0.15
    return ((x < 0.1) | (z < 0.15) | rib) & ~bore


def _casting(x, y, z):
    bores = [np.hypot(1.43 * (x - a), y - b) <= 0.18 for a, b in [(0.3, 0.5), (0.72, 0.45)]]
    return (z < 0.2) | ~np.any(bores, axis=0)


def bracket(scale=1.0, mesh=bricks):
    """An angle with a rib and a bore, bolted to a wall."""
    part = mesh(np.multiply(scale, (60, 30, 40)), (0.3, 0.15, 0.2), angle)
    return part.clamped(lambda x, y, z: (x == 0) & (z > 0.12))


def housing(scale=1.0):
    """An open box with a partition. It is free, and so has six rigid-body modes."""

    def walls(x, y, z):
        return (abs(x - 0.5) > 0.46) | (abs(y - 0.5) > 0.44) | (abs(x - 0.375) < 0.02) | (z < 0.1)

    return bricks(np.multiply(scale, (48, 32, 20)), (0.48, 0.32, 0.2), walls)._replace(shift=-1e4)


def block(scale=1.0, mesh=bricks):
    """A bulky casting with two bores, fixed at its base."""
    part = mesh(np.multiply(scale, (40, 28, 22)), (0.4, 0.28, 0.22), _casting)
    return part.clamped(lambda x, y, z: z == 0)


def plate(scale=1.0, inside=None):
    """A thick plate, which is free."""
    return bricks(np.multiply(scale, (80, 56, 3)), (0.8, 0.56, 0.03), inside)


def mounted(scale=1.0):
    """That plate on four springs."""
    part = plate(scale)
    feet = np.array([(0.05, 0.05, 0), (0.7, 0.03, 0), (0.1, 0.5, 0), (0.77, 0.52, 0)])
    nearest = np.linalg.norm(part.nodes - feet[:, None], axis=2).argmin(axis=1)
    springs = 2e7 * np.isin(np.arange(len(part.nodes)), nearest).repeat(3)
    return part._replace(K=sp.csr_array(part.K + sp.diags_array(springs)))


def grillage(scale=1.0):
    """A deck of crossing beams, supported along two edges. Its rotations have no mass."""
    joints = np.arange(round(110 * scale) * round(70 * scale)).reshape(round(110 * scale), -1)
    h, n = 0.25 / scale, 3 * joints.size
    strains = np.array([[2 / h, 1, -2 / h, 1], [0, 1, 0, -1]])  # of the two bending shapes
    bending, torsion = 4e6 / h * (strains.T * [3, 1]) @ strains, 1e6 / h * (2 * np.eye(2) - 1)
    K = sp.csr_array((n, n))
    for axis, (slope, twist) in enumerate(itertools.permutations((1, 2))):
        a, b = (3 * np.delete(joints, end, axis).ravel() for end in (-1, 0))
        K += assembled(np.c_[a, a + slope, b, b + slope], bending, n)
        K += assembled(np.c_[a, b] + twist, torsion, n)
    M = sp.diags_array(30 / scale * (np.arange(n) % 3 == 0), format="csr")
    free = np.setdiff1d(np.arange(n), 3 * joints[[0, -1]])
    return Part(K[free][:, free], M[free][:, free])


def laplacian(*sides):
    """Differences on a grid, with the identity for its mass."""
    lines = [sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m)) for m in sides]
    K = sp.csr_array(functools.reduce(sp.kronsum, lines))
    return Part(K, sp.eye_array(K.shape[0], format="csr"))


PARTS = {each.__name__: each for each in (bracket, housing, block, mounted, grillage)}
TETRAHEDRAL = {
    "tet_bracket": functools.partial(bracket, mesh=tetrahedra),
    "tet_block": functools.partial(block, mesh=tetrahedra),
}
