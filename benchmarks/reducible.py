"""Reducible matrices with known eigenvalues."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def acyclic(n: int, links: float = 3, seed: int = 0) -> sp.csr_array:
    """A citation graph, with about so many links from each of n states."""
    rng = np.random.default_rng(seed)
    ends = np.sort(rng.integers(0, n, (2, int(links * n))), axis=0)
    return shuffled(sp.triu(sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), (n, n)), 1), rng)


def cycles(count: int, length: int, weight: float = 1) -> sp.csr_array:
    """Unconnected cycles, whose eigenvalues all have the modulus `weight`."""
    cycle = np.roll(np.eye(length), 1, axis=1)
    return sp.kron(sp.eye_array(count), sp.csr_array(weight * cycle), "csr")


def chained(blocks: list, links: int, weight: float = 1, seed: int = 0) -> sp.csr_array:
    """These diagonal blocks, with so many random links from each of them to the next."""
    rng, A = np.random.default_rng(seed), sp.block_diag(blocks, "csr")
    edges = np.cumsum([0, *(block.shape[0] for block in blocks)])
    shape = links, len(blocks) - 1
    rows, columns = (rng.integers(e[:-1], e[1:], shape).ravel() for e in (edges[:-1], edges[1:]))
    return sp.csr_array(A + sp.coo_array((np.full(len(rows), weight), (rows, columns)), A.shape))


def shuffled(A: sp.sparray, rng: np.random.Generator) -> sp.csr_array:
    """The same with the states in a random order."""
    order = rng.permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


def bow_tie(large: sp.csr_array, count: int) -> sp.csr_array:
    """A web graph: so many weak cycles and single states lead to `large`, and follow from it."""
    side = sp.block_diag([cycles(count // 4, 3, 0.3), 0.3 * acyclic(count // 4, 1)])
    return chained([side, large, side], count // 2, 0.1)


def random_problem(seed: int) -> tuple[sp.csr_array, np.ndarray]:
    """A real or complex block triangular matrix in disguise, and all its eigenvalues."""
    rng = np.random.default_rng(seed)
    real, tied = rng.random() < 0.7, rng.random() < 0.4

    def block(size: int, radius: float) -> np.ndarray:
        if tied and size < 5:
            return np.roll(np.eye(size), 1, axis=1) * rng.choice([0, 0.5, 1], p=[0.6, 0.3, 0.1])
        entries = rng.standard_normal((size, size, 2)) @ [1, 0 if real else 1j]
        kept = (rng.random((size, size)) < 6 / size) | np.roll(np.eye(size, dtype=bool), 1, axis=1)
        return radius * entries * kept / np.sqrt(min(size, 7))

    sizes = rng.choice([1, 2, 3, 4, 9, 30], 250, p=[0.6, 0.15, 0.1, 0.1, 0.04, 0.01])
    blocks = [block(size, 0.4) for size in sizes]
    for _ in range(rng.integers(3)):
        large = block(rng.choice([70, 150, 350]), rng.choice([0.2, 0.8, 1, 2]))
        blocks.insert(rng.integers(len(blocks)), large)
    owners = np.repeat(np.arange(len(blocks)), [len(each) for each in blocks])
    rows, columns = np.sort(rng.integers(0, len(owners), (2, rng.choice([0, 100, 1000]))), axis=0)
    weights = rng.choice([0.1, 1]) * rng.standard_normal(len(rows))
    links = weights * (owners[rows] < owners[columns]), (rows, columns)
    A = sp.block_diag(blocks) + sp.coo_array(links, (len(owners),) * 2)
    return shuffled(A, rng), np.concatenate([scipy.linalg.eigvals(each) for each in blocks])
