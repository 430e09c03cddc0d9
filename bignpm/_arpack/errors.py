"""The failure that callers of SciPy catch."""

from typing import Any

from scipy.sparse.linalg import ArpackNoConvergence

from bignpm._util.errors import ConvergenceError
from bignpm._util.types import Array


class NoConvergence(ConvergenceError, ArpackNoConvergence):
    """Ours and SciPy's. `eigenvalues` and `eigenvectors` are those that have converged."""

    def __init__(
        self, message: str, partial: Any, reason: str, eigenvalues: Array, eigenvectors: Array
    ) -> None:
        RuntimeError.__init__(self, message)  # SciPy's class would put ARPACK's name before it
        self.partial, self.reason = partial, reason
        self.eigenvalues, self.eigenvectors = eigenvalues, eigenvectors

    def __reduce__(self) -> tuple:
        pairs = self.eigenvalues, self.eigenvectors
        return type(self), (str(self), self.partial, self.reason, *pairs)
