"""A finite-element plate with its edge fixed in each of the ways that assemblers have."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

PENALTIES = ["1e20", "1e30", "1e36", "1e30 in both", "1e30 in a cleared row"]
UNIT_ROWS = ["unit rows", "unit rows and columns", "unit rows without mass"]


class Plate:
    """K and M of bilinear elements on a × b nodes, with nothing fixed yet."""

    def __init__(self, a, b, lumped=False):
        (K1, M1), (K2, M2) = _line(a), _line(b)
        self.K = sp.csr_array(sp.kron(K1, M2) + 1.3 * sp.kron(M1, K2))
        self.M = sp.csr_array(sp.kron(M1, M2))
        if lumped:
            self.M = sp.diags_array(self.M.sum(axis=1), format="csr")
        self.edge = np.pad(np.zeros((a - 2, b - 2)), 1, constant_values=1).ravel()
        self.free, self.n = np.flatnonzero(self.edge == 0), a * b
        self.side = 1.0 * (np.arange(self.n) < b)
        self.load = (1 - self.edge) * np.linspace(0.2, 1, self.n) / self.n

    def fixed(self, how, K=None):
        """K, or another matrix in its place, and M with the edge held."""
        inner, edge = sp.diags_array(1 - self.edge), sp.diags_array(self.edge)
        K = self.K if K is None else K
        if how in PENALTIES:
            penalty, K = float(how[:4]) * edge, inner @ K if "cleared" in how else K
            return sp.csr_array(K + penalty), sp.csr_array(self.M + ("both" in how) * penalty)
        K, M = (inner @ X @ inner if "columns" in how else inner @ X for X in (K, self.M))
        return sp.csr_array(K + edge), sp.csr_array(M + ("without" not in how) * edge)

    def interior(self):
        """K and M of the free nodes alone."""
        return tuple(X[self.free][:, self.free] for X in (self.K, self.M))

    def eigenvalues(self):
        return scipy.linalg.eigh(*(X.toarray() for X in self.interior()), eigvals_only=True)


def _line(m):
    ends = np.r_[1.0, np.full(m - 2, 2), 1]
    stiffness = sp.diags_array([-1.0, ends, -1], offsets=[-1, 0, 1], shape=(m, m))
    mass = sp.diags_array([1.0, 2 * ends, 1], offsets=[-1, 0, 1], shape=(m, m))
    return (m - 1) * stiffness, mass / 6 / (m - 1)
