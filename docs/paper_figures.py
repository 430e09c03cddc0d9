"""Redraw the five figures of Tsuzuki and Ohki: python docs/paper_figures.py [FOLDER]."""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg as la

import bignpm

# The paper's colours and lines.
STYLES = {0.0: "k-", 0.2: "r--", 0.5: "b-.", 0.9: "g:"}


def matrix(alpha):
    return bignpm.gallery.paper_example(alpha).toarray()


def eigenvectors(alpha):
    """ψ₁, ψ₂ and ψ₃, for the eigenvalues 1, −1 and alpha."""
    psi = np.array([[1, 0, 0], [1 + 2 * alpha, 2, -2 - 2 * alpha], [1, alpha - 1, 0]], float)
    return psi / la.norm(psi, axis=1, keepdims=True)


def start(alpha, r, share=1.0):
    """U[0], from the first r columns of X. `share` is the weight of ψ₁."""
    psi1, psi2, psi3 = eigenvectors(alpha)
    return la.polar(np.column_stack([share * psi1 + psi2 + psi3, psi2 + psi3])[:, :r])[0]


def plane(alpha):
    """Π₁₂, the projector onto the span of ψ₁ and ψ₂."""
    basis = la.orth(eigenvectors(alpha)[:2].T)
    return basis @ basis.T


def bases(alpha, r, steps, share=1.0):
    """U[0], ..., U[steps]."""
    first = start(alpha, r, share)
    return [first, *itertools.islice(bignpm.iterate(matrix(alpha), first), steps)]


def distances_to_plane(alpha, steps):
    """Figure 1."""
    return [la.norm(U @ U.T - plane(alpha), 2) for U in bases(alpha, 2, steps)]


def distances_of_line(alpha, steps):
    """Figure 2."""
    P = plane(alpha)
    return [la.norm(U @ U.T - P @ U @ U.T @ P, 2) for U in bases(alpha, 1, steps)]


def projections(alpha, steps, share=1.0):
    """Figure 3."""
    return [(U.T @ matrix(alpha) @ U).item() for U in bases(alpha, 1, steps, share)]


def plant(alpha):
    """The rotating plant, as a function of k."""
    A = matrix(alpha)

    def rotation(angle):
        return [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]

    def at(k):
        Q1, Q2 = np.eye(3), np.eye(3)
        Q1[:2, :2], Q2[1:, 1:] = rotation(0.01 * k), rotation(0.03 * k)
        Q = Q1 @ Q2
        return bignpm.System(Q.T @ A @ Q, B=[0, 0, 1], C=[1, 0, 0])

    return at


def controlled(alpha, instants=1000, **design):
    """Figures 4 and 5, for ``poles=[0.5, 0.7]``."""
    controller = bignpm.Controller(plant(alpha), 2, start=start(alpha, 2), **design)
    return bignpm.closed_loop(plant(alpha), controller, np.ones(3), instants)


def draw(folder, instants=1000):
    from matplotlib.figure import Figure

    def figure(name, label, curve, scale="log", limits=None):
        canvas = Figure(figsize=(4.6, 2.9), layout="constrained")
        axes = canvas.subplots()
        for alpha, style in STYLES.items():
            axes.plot(curve(alpha), style, linewidth=1.3, label=f"α = {alpha:g}")
        axes.set(xlabel="k", ylabel=label, yscale=scale, ylim=limits)
        axes.margins(x=0)
        axes.grid(alpha=0.3)
        canvas.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")
        canvas.savefig(folder / f"{name}.png", dpi=90, metadata={"Software": None})
        print(folder / f"{name}.png")

    def above_rounding(distances):
        return lambda alpha: np.maximum(distances(alpha, 50), 1e-17)

    folder.mkdir(parents=True, exist_ok=True)
    figure("paper-1", r"$\|UU^T-\Pi_{12}\|$", above_rounding(distances_to_plane))
    figure("paper-2", r"$\|UU^T-\Pi_{12}UU^T\Pi_{12}\|$", above_rounding(distances_of_line))
    figure("paper-3", r"$U^TA_\alpha U$", lambda alpha: projections(alpha, 50), "linear")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bignpm.TrackingWarning)  # the figures show as much
        runs = {alpha: controlled(alpha, instants, poles=[0.5, 0.7]) for alpha in STYLES}
    figure("paper-4", r"$\|x\|$", lambda alpha: runs[alpha].state_norms)
    figure("paper-5", r"$\|x-\hat x\|$", lambda alpha: runs[alpha].error_norms)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent / "images")
    draw(parser.parse_args().folder)
