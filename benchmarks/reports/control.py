"""Stabilise plates of 50,000 states with four unstable hot spots, at rest and drifting."""

import argparse
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

import bignpm
from benchmarks.measure import machine
from bignpm import gallery

_STRENGTHS = (0.70, 0.67, 0.64, 0.61)


def hot_plate(shape: tuple[int, int], speed: float) -> Callable[[int], bignpm.System]:
    """A cooled plate with four hot spots, each of which holds one unstable mode.

    The spots circle their places at `speed` radians a step. At each place there is a heater
    and a thermometer, which stay where they are.
    """
    cooled = 0.8 * gallery.heat(shape)
    diagonal = np.flatnonzero(cooled.indices == cooled.tocoo().row)
    places = np.array([[1, 1], [1, 2], [2, 1], [2, 2]]) * shape // 3

    def bump(centre: np.ndarray, width: float) -> np.ndarray:
        distances = [(np.arange(m) - c) / width for m, c in zip(shape, centre, strict=True)]
        return np.outer(*(np.exp(-(d**2) / 2) * (abs(d) < 9) for d in distances)).ravel()

    ports = np.array([bump(place, 2.0) for place in places])

    def at(k: int) -> bignpm.System:
        A = sp.csr_array(cooled, copy=True)
        for i, (place, strength) in enumerate(zip(places, _STRENGTHS, strict=True)):
            offset = np.array([np.cos(speed * k + i), np.sin(speed * k + i)])
            A.data[diagonal] += strength * bump(place + offset, 1.0)
        return bignpm.System(A, ports.T, ports)

    return at


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=(250, 200))
    parser.add_argument("--steps", type=int, default=100)
    options = parser.parse_args()
    drifting = hot_plate(tuple(options.shape), speed=0.01)
    first = drifting(0)
    moduli = abs(bignpm.dominant_subspace(first.A, 5).eigenvalues)
    print(f"{first.n:,} states, {options.steps} steps, largest moduli {moduli.round(3)}\n")
    print("| plant | design | ‖x‖ / ‖x[0]‖ at the end | at its peak | ms for each step |")
    print("|---|---|---|---|---|")
    designs = {"none": None, "Riccati": {}, "poles": {"poles": [0.4, 0.5, 0.6, 0.7]}}
    for name, plant in {"constant": first, "drifting": drifting}.items():
        for design, choices in designs.items():
            controller = None if choices is None else bignpm.Controller(plant, 4, **choices)
            x, norms, seconds = np.ones(first.n), [np.sqrt(first.n)], []
            for k in range(options.steps):
                now, u = plant(k) if callable(plant) else plant, np.zeros(4)
                y, began = np.einsum("ij,j", now.C, x), time.perf_counter()
                if controller is not None:
                    u = controller.step(y)
                seconds.append(time.perf_counter() - began)
                # Without BLAS, whose idle threads would spin while the controller works.
                x = now.A @ x + np.einsum("ij,j", now.B, u)
                norms.append(np.sqrt(np.sum(x * x)))
            cost = "" if controller is None else f"{1e3 * np.median(seconds):.1f}"
            end, peak = norms[-1] / norms[0], max(norms) / norms[0]
            print(f"| {name} | {design} | {end:.0e} | {peak:.2g} | {cost} |")
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
