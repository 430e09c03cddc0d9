"""Reducible matrices, against their large components alone."""

import functools
import warnings

import scipy.sparse as sp

import bignpm
from benchmarks.measure import machine, table, timed
from benchmarks.reducible import acyclic, bow_tie, chained, cycles
from bignpm import gallery


def seconds(A: sp.csr_array, r: int) -> float:
    """The time of a solve. A tie is no news here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bignpm.NoGapWarning)
        return timed(functools.partial(bignpm.dominant_subspace, A, r), 3).seconds


def main(count: int = 100_000, r: int = 6) -> None:
    """Time each matrix, and its large component alone."""
    rows = []
    for name, large in {"heat": gallery.heat((250, 230)), "disk": gallery.disk(20_000)}.items():
        alone = seconds(large, r)
        for kind, A in {
            "in a bow tie": bow_tie(large, count),
            "after cycles that outrank it": chained([cycles(count, 2, 2), large], count),
            "before absorbing states": chained([large, sp.eye_array(1000) * 1.01], 1000, 0.01),
        }.items():
            whole = seconds(A, r)
            rows.append([f"{name} {kind}", A.shape[0], f"{whole:.2f}", f"{whole / alone:.2f}"])
    for name, A in {"acyclic": acyclic(10 * count), "tied cycles": cycles(count, 3)}.items():
        rows.append([name, A.shape[0], f"{seconds(A, r):.2f}", ""])
    print(machine())
    table(["matrix", "states", "seconds", "over the large component's"], rows)


if __name__ == "__main__":
    main()
