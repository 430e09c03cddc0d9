"""Time-steppers, and the plain eigensystem realisation that their step counts are held against."""

import math

import numpy as np
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from bignpm import System

OVERSAMPLING = 20  # random vectors beyond the order, for the SVD of a Hankel matrix


class Counted(LinearOperator):
    """A matrix that offers only its steps, and counts them."""

    def __init__(self, matrix, adjoint=False, precision=None):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.has_adjoint, self.precision, self.steps = matrix, adjoint, precision, 0

    def _matvec(self, x):
        self.steps += 1
        return np.asarray(self.matrix @ np.asarray(x, self.precision), self.precision)

    def _rmatvec(self, x):
        if not self.has_adjoint:
            raise NotImplementedError
        self.steps += 1
        return self.matrix.conj().T @ x


def as_stepper(system, **options):
    return System(Counted(system.A, **options), system.B, system.C, system.D, dt=system.dt)


def second_difference(n):
    return sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))


def spots(shape, *centres, width=0.05):
    """A Gaussian on the unit square for each centre, as rows."""
    x, y = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    return np.array([np.exp(-((x - a) ** 2 + (y - b) ** 2) / width**2).ravel() for a, b in centres])


def laplacian(shape):
    return sp.kronsum(second_difference(shape[1]), second_difference(shape[0]))


def plate(shape=(70, 60), loss=0.0, source=0.0):
    """Explicit steps of heat conduction. A hot spot of strength `source` may make it unstable."""
    hot = sp.diags_array(source * spots(shape, (0.4, 0.5), width=0.15)[0])
    A = (1 - loss) * (sp.eye_array(math.prod(shape)) + 0.2 * laplacian(shape)) + hot
    B, C = spots(shape, (0.3, 0.4), (0.6, 0.7)), spots(shape, (0.45, 0.4), (0.75, 0.6))
    return System(A.tocsr(), B.T, C)


def rod(n=400):
    """The same in one dimension, from a point to a point. It is very slow."""
    unit = sp.eye_array(n, format="csr")
    return System(unit + 0.4 * second_difference(n), unit[[n // 5]].T, unit[[n // 2]])


def channel(shape=(120, 30)):
    """Upwind steps of a dye in a flow: far from normal, and with a delay."""
    y = (np.arange(shape[1]) + 0.5) / shape[1]
    upwind = sp.eye_array(shape[0], k=-1) - sp.eye_array(shape[0])
    A = sp.eye_array(math.prod(shape)) + 0.1 * laplacian(shape)
    A += sp.kron(upwind, sp.diags_array(1.2 * y * (1 - y)))
    return System(A.tocsr(), spots(shape, (0.1, 0.5)).T, spots(shape, (0.5, 0.3), (0.9, 0.5)))


def membrane(shape=(36, 31), viscosity=0.1):
    """Symplectic Euler steps of a damped membrane, whose poles are complex."""
    step, K, unit = 0.5, -laplacian(shape), sp.eye_array(math.prod(shape))
    kick = sp.block_array([[unit, None], [-step * K, unit - step * viscosity * K]])
    drift = sp.block_array([[unit, step * unit], [None, unit]])
    force, sensor = spots(shape, (0.3, 0.4), (0.7, 0.55), width=0.1)
    return System((drift @ kick).tocsr(), np.r_[0 * force, force], np.r_[sensor, 0 * sensor])


def network(n=1000, radius=0.9):
    """A random sparse matrix, whose poles fill a disc. No polynomial beats the powers there."""
    rng = np.random.default_rng(0)
    A = sp.random_array((n, n), density=20 / n, random_state=rng, data_sampler=rng.standard_normal)
    B, C = rng.standard_normal((n, 2)), rng.standard_normal((2, n))
    return System((radius / math.sqrt(20) * A).tocsr(), B, C)


STABLE = {
    "rod": rod,
    "plate": plate,
    "channel": channel,
    "membrane": membrane,
    "cooled plate": lambda: plate(loss=0.03),
    "quenched plate": lambda: plate(loss=0.2),
    "network": network,
}


def markov_parameters(system, count):
    state, outputs = system.B, []
    for _ in range(count):
        outputs.append(system.C @ state)
        state = system.A @ state
    return np.array(outputs)


def era(markov, orders):
    """Juang and Pappa's models of these orders, from a square Hankel matrix of real entries."""
    rows, (_, outputs, inputs) = len(markov) // 2, markov.shape

    def times(sequence, block):
        flipped = block.reshape(rows, 1, sequence.shape[2], -1)[::-1]
        terms = scipy.signal.fftconvolve(sequence[: 2 * rows - 1, ..., None], flipped, "valid", 0)
        return terms.sum(axis=2).reshape(-1, block.shape[1])

    probes = np.random.default_rng(0).standard_normal((rows * inputs, max(orders) + OVERSAMPLING))
    Q = np.linalg.qr(times(markov, probes))[0]
    Q = np.linalg.qr(times(markov, np.linalg.qr(times(markov.swapaxes(1, 2), Q))[0]))[0]
    V, values, turn = np.linalg.svd(times(markov.swapaxes(1, 2), Q), full_matrices=False)
    U, shifted = Q @ turn.T, times(markov[1:], V)
    for r in {min(order, np.count_nonzero(values > 1e-14 * values[0])) for order in orders} - {0}:
        root = np.sqrt(values[:r])
        A = U[:, :r].T @ shifted[:, :r] / np.outer(root, root)
        yield System(A, (V[:inputs, :r] * root).T, U[:outputs, :r] * root)


def true_error(model, omega, exact):
    """The peak error against direct solves, as a share of the peak gain."""
    peak = lambda values: np.linalg.norm(values, 2, axis=(1, 2)).max()  # noqa: E731
    points = np.exp(1j * omega)[:, None, None] * np.eye(model.n)
    return peak(model.C @ np.linalg.solve(points - model.A, model.B) + model.D - exact) / peak(
        exact
    )


def era_steps(system, orders, error, omega, exact, most=100_000):
    """The fewest steps, to 10%, from which a stable ERA model of one of the orders is that good.

    It is told the true response, so it knows when to stop, and pays for no check.
    """
    count, markov = 4, np.zeros(0)
    while count < most:
        if len(markov) < count:
            markov = markov_parameters(system, 4 * count)
        for model in era(markov[:count], orders):
            stable = abs(np.linalg.eigvals(model.A)).max() < 1
            if stable and true_error(model, omega, exact) <= error:
                return (count - 1) * system.inputs
        count = 2 * math.ceil(0.55 * count)
    return math.inf
