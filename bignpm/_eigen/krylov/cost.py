"""The cost model: the choice of filter, block size and basis size, and of a dense solve.

Work is counted in multiply-adds and never by a clock, so that a run can be repeated and all MPI
ranks decide alike. The costs were timed on two cores, and the other constants were set by the
speed and correctness reports. None of them bears on whether a result is right.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.krylov import filters
from bignpm._eigen.krylov.decomposition import KrylovDecomposition, ProjectedSchur
from bignpm._eigen.krylov.filters import Filter
from bignpm._eigen.krylov.ritz_values import (
    SpectrumEstimate,
    estimate_gap,
    seems_real,
    unwanted_values,
)
from bignpm._eigen.krylov.state import KrylovSchurState
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._kernels.compile import repays_compiling
from bignpm._linalg.floating import EPS
from bignpm._operators.base import Operator
from bignpm._ordering.fill import Fill
from bignpm._run.display import Progress

# What things cost, in multiply-adds.
_STEP_OVERHEAD = 8e5  # the Python around one block step
_UNCOMPILED = 2, 5e4  # a product by SciPy: times the work of a kernel's, and plus
_SCHUR_OVERHEAD, _SCHUR = 1.2e6, 20  # an ordered Schur form: the call, and times its order cubed
_ORTHOGONALISATION = 4  # for each entry of the basis: two passes, of two products each
_MEAN_FILL = 0.75  # of the basis in the course of a cycle, as a restart keeps half
_POLAR = 6  # for each entry of a block in the natural power method
_UNKNOWN_PRODUCT = 30  # for each row, where a product of unknown cost must be given some weight
_DENSE_OVERHEAD, _DENSE = 2e9, 1.5  # a dense solve: about a second's grace, and times n cubed
_FACTORING = 30, 0.04  # sparse LU: for each entry of the factors, and each of its own multiply-adds
_SOLVE = 1.5  # a solve with a block: for each entry of the factors
_REFINEMENT = 3e9  # what power steps on a result may always take: about a second

# When to solve densely, and when to factor.
DENSE_LIMIT = 300  # states: up to here LAPACK takes less than one cycle's overhead
DENSE_RESCUE = 2000  # states: up to here a slow run is finished densely, in under 200 MB
_SHIFT_STATES = 5000  # below so many, a run without a shift is over before a factorisation pays
_SHIFT_FILL = 1.1  # the most entries of A − σE, over those of E, at which both cost alike to factor

# The basis.
_NCV = 2.4, 16  # times r, and plus: room for the wanted vectors, and for as many to iterate with
_LARGE_NCV = 3, 28  # the same where products are the main cost, as more columns save some
_LEAST_R = 10  # a smaller r gets the basis for this one
_MEMORY, _PANELS = 8, 16  # columns: of a run, times r; and those of them that a product takes
_MAX_GROWTH = 4  # of the basis, in a run that stays slow
_CYCLES_BEFORE_GROWTH = 32  # in which a slow run may yet speed up, as Ritz values converge
_WIDE_BLOCK = 4  # columns: what a vector register holds
_BANDED = 40  # multiply-adds for each row: a cheaper solve does not repay a wide block
_STEPS_PER_TEST = 8  # the work of the steps between two convergence tests, over that of one
_AHEAD = 0.7  # of the steps that the latest rate predicts, as convergence speeds up
_FAR_AHEAD = 2  # times the usual steps between two tests, while convergence is not in sight

# The filter. At the break-even degree, products are half of the work of a step.
_FIRST_DEGREE = 5  # of the first power, as it stands: safe on an unknown spectrum
_LEAST_BREAK_EVEN = 1.5  # below it, products are so costly that no filter pays
_CHEBYSHEV_DEGREE, _POWER_DEGREE = 3, 3  # times break-even: 3/4 of a step go to products
MAX_DEGREES = {"power": 500, "chebyshev": 3000, "roots": 100}  # a step must stay interruptible
_RATE = 0.4  # for each product, over the root of the estimated gap of a real spectrum
_OFF_AXIS = 0.8  # the power of the gap that takes the place of its root in other spectra
_SPARING_DEGREE = 9  # of a Chebyshev filter for products of unknown cost: it takes a fifth more
_SPARING_WORK = 2e9  # so it is kept for runs that would spend some seconds on their basis
_HIGH_POWER = 18  # a degree from which progress comes from the size of the basis, not the block
ARNOLDI_NCV = 40  # of the run whose Ritz values become the roots of a filter
_ARNOLDI_DEGREE = 15  # of the power to be beaten: below it, that run costs more than it can save
_EASY = 0.03  # the r-th relative residual after one cycle, below which a power will soon be done
_ZERO_ROOTS = 4  # one root at zero for so many others favours the outermost eigenvalues
_LEAST_SLOPE = 2  # of such a filter, over its degree, which is a power's slope
_SPREAD_MARGIN = 0.7  # a filter is designed for spread ≤ max_spread^0.7, as the moduli are rough
_FIRST_SPREAD = 1.5  # cycle 1 allows max_spread^1.5, as its r-th Ritz value is far too small
_CLUSTER_SHARE = 0.3  # of a cluster's width: how far below its top the wanted eigenvalues reach

# When to change course.
SLOW = 1.7  # the cycles that lie ahead, over those behind, from which a run is slow
_COLUMNS_ON_A_SHIFT = 640  # over all cycles: then a slow run on an automatic shift gives it up
_CYCLES_ON_THE_CIRCLE = 16  # the least for a Cayley map, as a plain power would be slower still
_NEARLY_DONE = 30  # tolerances: so small a residual is not worth a new start
_GAIN = 1.5  # how much faster a new filter must be, as it loses the basis
# A failed degree is divided by this. Where a Chebyshev filter fails, half its degree mostly does.
_REDUCTION = {"power": 2, "chebyshev": 4, "roots": 2}
_MIN_THRESHOLD_RATIO = 0.9  # below it, a filter lifts unwanted eigenvalues above wanted ones
_GOOD_GUESS = 1e-2  # the residual below which Ritz vectors make a better start than random ones
_VERY_GOOD_GUESS = 0.4  # the share of the digits that a guess needs if it costs a second start


class Setup(NamedTuple):
    """The filter on which the iteration runs, and the size of its basis."""

    filter: Filter
    block_size: int
    ncv: int  # the columns of the basis, the next block included


@dataclass(frozen=True)
class CostModel:
    """Predicts the work of filters and bases, and advises on them. It changes nothing."""

    problem: EigenProblem

    # Work

    def step_work(self, krylov: KrylovDecomposition, resolvent: Operator | None = None) -> float:
        """One block Arnoldi step."""
        work = len(krylov.filter.steps) * self.work_of(self.problem.operator)
        work += 0 if resolvent is None else len(krylov.filter.solves) * self.work_of(resolvent)
        return _STEP_OVERHEAD + work + self.problem.layout.n * _ORTHOGONALISATION * krylov.size

    def work_of(self, operator: Operator) -> float:
        """One product with a block."""
        cost = operator.cost if math.isfinite(operator.cost) else self._stated_cost
        n = self.problem.layout.n
        work = n * (max(cost, 1) if math.isfinite(cost) else _UNKNOWN_PRODUCT)
        by_scipy = not (repays_compiling(n) or operator.uses_blas)
        return _UNCOMPILED[0] * work + _UNCOMPILED[1] if by_scipy else work

    @property
    def orthogonalisation_work(self) -> float:
        """All but the products of an average step."""
        each_row = _MEAN_FILL * _ORTHOGONALISATION * self._least_ncv
        return _STEP_OVERHEAD + self.problem.layout.n * each_row

    def polynomial_work(self, gap: float, real: bool) -> float:
        """A whole run on the best polynomial, if the wanted eigenvalues lead by this gap."""
        steps = -math.log(self.problem.tol) / _RATE / (math.sqrt(gap) if real else gap**_OFF_AXIS)
        blocks = math.sqrt(1 + self.problem.r / _WIDE_BLOCK)
        return steps * blocks * self.work_of(self.problem.operator)

    def schur_work(self, krylov: KrylovDecomposition) -> float:
        """One convergence test."""
        return _SCHUR_OVERHEAD + _SCHUR * krylov.size**3

    def power_step_work(self, columns: int) -> float:
        """One step of the natural power method."""
        operator, n = self.problem.operator, self.problem.layout.n
        return _STEP_OVERHEAD + columns * (
            self.work_of(operator) / operator.block_size + n * _POLAR
        )

    def filter_work(self, filter: Filter, modulus: float, real: bool) -> float:
        """The work for each digit at this modulus, up to a factor that all filters share.

        It is that of a step, over the rate of convergence. The rate is proportional to the relative
        gap ``1 − |θ[r+1] / θ[r]|`` of ``p(A)``, and on a real spectrum to its square root.
        """
        gap = max(filter.slope(modulus), 1)
        return (filter.degree + self._break_even) / (math.sqrt(gap) if real else gap)

    @property
    def _break_even(self) -> float:
        """The degree at which a step's products cost as much as the rest of it."""
        return self.orthogonalisation_work / self.work_of(self.problem.operator)

    # Dense or iterative

    @property
    def prefers_dense(self) -> bool:
        """Whether the problem is too small to iterate on."""
        return self.problem.layout.n <= max(DENSE_LIMIT, 2 * self._least_ncv)

    def dense_is_cheaper(self, work: float) -> bool:
        """Whether an iteration has by now cost as much as a dense solve."""
        n = self.problem.layout.n
        return n <= DENSE_RESCUE and work > _DENSE * n**3 + _DENSE_OVERHEAD

    def refinement_budget(self, spent: int) -> float:
        """The products that power steps on a result may take, after a solve of so many."""
        return max(spent, _REFINEMENT / (self.problem.layout.n * self.problem.operator.cost))

    # The filter and the basis

    def setup(self, filter: Filter, operator: Operator | None = None) -> Setup:
        """The basis for a filter. One column would need a second start to see a double value."""
        operator = operator or self.problem.operator
        high_power = filter.family == "power" and filter.degree >= _HIGH_POWER
        banded = not self.problem.takes_polynomials and operator.cost < _BANDED
        narrow = high_power or banded or operator.block_size < _WIDE_BLOCK
        block_size = 2 if narrow and filter.sigma is None else _WIDE_BLOCK
        ncv = self._least_ncv
        if high_power or self.spares_products or not self.problem.takes_polynomials:
            ncv = max(ncv, _LARGE_NCV[0] * max(self.problem.r, _LEAST_R) + _LARGE_NCV[1])
        return Setup(filter, block_size, ncv)

    def room_to_renumber(self, state: KrylovSchurState, filter: Filter) -> float:
        """The bytes that a copy of the matrix in a better order may take, under this filter."""
        if len(filter.steps) <= _FIRST_DEGREE:
            return 0
        held = self.setup(filter).ncv + _PANELS + (state.best.k if state.best else 0)
        columns = _MEMORY * max(self.problem.r, _LEAST_R) - held
        return max(0, columns * self.problem.layout.rows * self.problem.operator.dtype.itemsize)

    def first_filter(self, scale: float, max_degrees: dict[str, int]) -> Filter:
        """The filter while nothing is known of the spectrum."""
        degree = _FIRST_DEGREE if self._allows_filters and not self.spares_products else 1
        return filters.power(_prime(min(degree, max_degrees["power"])), scale)

    def better_filter(
        self,
        krylov: KrylovDecomposition,
        schur: ProjectedSchur,
        spectrum: SpectrumEstimate,
        max_degrees: dict[str, int],
    ) -> Filter | None:
        """A Chebyshev filter or else a power, if it saves enough work to start again."""
        if not (self._allows_filters and 0 < spectrum.unwanted < spectrum.wanted):
            return None
        if self.spares_products:
            work = self.polynomial_work(estimate_gap(self.problem.r, krylov, schur, spectrum), True)
            if work * self._break_even < _SPARING_WORK:
                return None
        old = krylov.filter
        gain = _GAIN**2 if old.family == "chebyshev" else _GAIN  # its cycles were well spent
        candidates = [self._chebyshev(spectrum, max_degrees["chebyshev"])] if spectrum.real else []
        if not self.spares_products:
            candidates.append(self._power(spectrum, max_degrees["power"]))
        for new in candidates:
            real = new.family == "chebyshev"
            before, after = (self.filter_work(each, spectrum.wanted, real) for each in (old, new))
            if before >= gain * after and new.degree >= old.degree:
                return new
        return None

    def tries_roots(self, state: KrylovSchurState, schur: ProjectedSchur, new: Filter) -> bool:
        """Whether to run Arnoldi for `roots_filter`, before the first move to a high power."""
        krylov, last = state.krylov, self.problem.r - 1
        costly = new.family == "power" and _POWER_DEGREE * self._break_even >= _ARNOLDI_DEGREE
        easy = krylov.cycle == 1 and schur.residual_norms[last] <= _EASY * abs(schur.values[last])
        allowed = krylov.filter.degree <= _FIRST_DEGREE and state.max_degrees["roots"] > ARNOLDI_NCV
        return costly and allowed and not easy

    def roots_filter(self, arnoldi: KrylovDecomposition) -> Filter | None:
        """The polynomial whose roots are the unwanted Ritz values, if it beats a power.

        It is small all over a spectrum of any shape, and rises steeply at its outermost points.
        """
        values, roots, above = unwanted_values(self.problem.r, arnoldi)
        if not roots.any():
            return None
        roots = np.append(roots, np.zeros(len(roots) // _ZERO_ROOTS))
        new = filters.with_roots(roots, np.isrealobj(arnoldi.H))
        safe = (
            abs(new(values)).max()
            < new.min_modulus_beyond(above) * self.problem.max_spread**_SPREAD_MARGIN
        )
        return new if safe and new.slope(above) >= _LEAST_SLOPE * new.degree else None

    def _chebyshev(self, spectrum: SpectrumEstimate, max_degree: int) -> Filter:
        growth = math.acosh(max(spectrum.largest, spectrum.wanted) / spectrum.unwanted)
        degree = min(_CHEBYSHEV_DEGREE * self._break_even, self.safe_degree(growth), max_degree)
        degree = min(degree, _SPARING_DEGREE) if self.spares_products else degree
        return filters.chebyshev(_odd(degree), spectrum.unwanted)

    def _power(self, spectrum: SpectrumEstimate, max_degree: int) -> Filter:
        largest, wanted, unwanted, _, located, *_ = spectrum
        growth = math.log(wanted / unwanted) * (1 if located else _CLUSTER_SHARE)
        growth += math.log(max(largest / wanted, 1))
        degree = min(_POWER_DEGREE * self._break_even, self.safe_degree(growth), max_degree)
        return filters.power(_prime(degree), largest)

    def safe_degree(self, growth: Any) -> Any:
        """For a filter in which the logarithm of the spread grows by so much for each degree."""
        return _SPREAD_MARGIN * math.log(self.problem.max_spread) / np.maximum(growth, EPS)

    @property
    def _allows_filters(self) -> bool:
        if self.problem.operator.cost == self.problem.product_cost == math.inf:
            return False
        return self.problem.takes_polynomials and self._break_even >= _LEAST_BREAK_EVEN

    @property
    def _stated_cost(self) -> float:
        return math.inf if self.problem.product_cost is None else self.problem.product_cost

    @property
    def spares_products(self) -> bool:
        """Whether their cost is unknown. Only a Chebyshev filter then takes few enough more."""
        return min(self.problem.operator.cost, self._stated_cost) == math.inf

    @property
    def _least_ncv(self) -> int:
        ncv = max(_NCV[0] * max(self.problem.r, _LEAST_R) + _NCV[1], self.problem.min_ncv)
        return _WIDE_BLOCK * math.ceil(ncv / _WIDE_BLOCK)

    # In the course of a run

    def next_test(
        self, krylov: KrylovDecomposition, step_work: float, history: list[Progress], tol: float
    ) -> int:
        """The size of the basis at which convergence is next tested: soon, if it is in sight."""
        test = self.schur_work(krylov) / step_work  # in steps
        steps, least = math.ceil(_STEPS_PER_TEST * test), 1 if self.spares_products else test
        earlier, latest = [Progress(0, 1.0, 0), Progress(0, 1.0, 0), *history[-2:]][-2:]
        if tol < latest.residual < earlier.residual < math.inf:
            share = math.log(latest.residual / tol) / math.log(earlier.residual / latest.residual)
            since = (latest.products - earlier.products) / krylov.block_size / krylov.filter.degree
            steps = math.ceil(min(max(least, _AHEAD * share * since), _FAR_AHEAD * steps))
        return max(krylov.size + steps * krylov.block_size, self.problem.r + 1)

    def work_ahead(self, cycle: int, earlier: float, residual: float) -> float:
        """At cycle 1, 2, 4, ...: the cycles ahead over those behind, at the latest rate.

        The last ``m = ⌈cycle / 2⌉`` cycles gained ``ln(earlier / residual)``, so
        ``m ln(residual / tol) / ln(earlier / residual)`` lie ahead.
        """
        if residual <= _NEARLY_DONE * (tol := self.problem.tol):
            return 0.0
        if not residual < earlier:
            return math.inf
        gain = math.log(earlier / residual) if earlier < math.inf else math.inf
        return math.ceil(cycle / 2) * math.log(residual / tol) / gain / cycle

    def wants_room(self, krylov: KrylovDecomposition, needed: int, slow: bool) -> bool:
        """Whether the needed columns leave too few to iterate with, or a run has stayed slow."""
        stays_slow = slow and krylov.cycle >= _CYCLES_BEFORE_GROWTH
        return stays_slow or needed >= krylov.max_candidates(self.problem.r)

    def fault_of_filter(
        self, state: KrylovSchurState, schur: ProjectedSchur, slow: bool, wants_room: bool
    ) -> str | None:
        """Why further cycles on this filter would be wasted, if they would."""
        krylov, r, family = state.krylov, self.problem.r, state.krylov.filter.family
        limit = self.problem.max_spread ** (_FIRST_SPREAD if krylov.cycle == 1 else 1)
        largest, last = abs(schur.values[[0, r - 1]])
        if not krylov.filter.is_identity and largest / limit > last:
            return "of its spread"
        if family == "chebyshev" and slow and krylov.cycle > 1 and not seems_real(r, krylov, schur):
            return "the spectrum is not real"
        if krylov.filter.sigma is not None:
            fruitless = slow and krylov.cycle * krylov.ncv >= _COLUMNS_ON_A_SHIFT
            is_early = family == "cayley" and krylov.cycle < _CYCLES_ON_THE_CIRCLE
            return "it gains too little" if fruitless and not is_early else None
        misorders = family != "power" and state.thresholds.threshold_ratio < _MIN_THRESHOLD_RATIO
        if wants_room and (misorders or family == "roots"):
            return "it lifts too many unwanted eigenvalues"
        return None

    def reduced_degree(self, failed: Filter) -> int:
        """The highest degree that is left to a family once one of its filters has failed."""
        return max(1, failed.degree // _REDUCTION[failed.family])

    def larger_ncv(self, krylov: KrylovDecomposition) -> int:
        """The basis for a run that wants room."""
        usual = self.setup(filters.power(1, 1.0)).ncv
        return min(2 * krylov.ncv, _MAX_GROWTH * usual, self.problem.layout.n // 2)

    def keeps_ritz_vectors(self, residual: float) -> bool:
        """Whether they are worth their products, as a guess for the next start."""
        return residual < _GOOD_GUESS

    def uses_guess(self, residual: float, setup: Setup) -> bool:
        """A guess leaves a narrow block no random column, so a second start must check it."""
        second_start = setup.block_size < _WIDE_BLOCK and self.problem.expected is None
        return not second_start or residual < self.problem.tol**_VERY_GOOD_GUESS


def factoring_work(fill: Fill) -> float:
    """A sparse factorisation, with its tests."""
    return _FACTORING[0] * fill.entries + _FACTORING[1] * fill.work


def solve_work(fill: Fill) -> float:
    """One solve with a block."""
    return _SOLVE * fill.entries


def power_degree(wish: float) -> int:
    """The nearest that a power may have."""
    return _prime(min(wish, MAX_DEGREES["power"]))


def affords_shift(A: sp.csr_array, E: sp.csr_array) -> bool:
    """Whether solves with ``A − σE`` cost no more than those with E, in a run long enough."""
    return _SHIFT_STATES <= E.shape[0] < E.nnz and (A - E).nnz <= _SHIFT_FILL * E.nnz


def _odd(degree: float) -> int:
    """Odd polynomials tell λ from −λ."""
    return max(1, (int(degree) - 1) | 1)


def _prime(degree: float) -> int:
    """Under an odd prime power, the fewest eigenvalues of a periodic chain coincide."""
    prime = _odd(degree)
    while any(prime % factor == 0 for factor in range(2, math.isqrt(prime) + 1)):
        prime -= 2
    return prime
