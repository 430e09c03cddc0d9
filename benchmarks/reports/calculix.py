"""Mesh a bracket, export it from CalculiX, reduce it, and compare with CalculiX's own answers.

It needs the program `ccx`. CalculiX finds a harmonic response by summing modes, and so lacks the
static share of those left out. Its own static step supplies that.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bignpm
from benchmarks import structures
from benchmarks.measure import machine, table

RAYLEIGH = 40.0, 5e-7
TOP = 8000.0  # hertz
_CORNERS = [0, 4, 6, 2, 1, 5, 7, 3]  # of a brick, in the order of the element C3D8


def model_cards(scale):
    """The input of a bolted bracket, the node of a force on its tip, and that of a probe."""
    nodes, cells = structures.voxel_mesh(
        np.multiply(scale, (60, 30, 40)), (0.3, 0.15, 0.2), structures.angle
    )
    force, probe = (
        1 + np.linalg.norm(nodes - x, axis=1).argmin() for x in [(0.3, 0, 0.03), (0.15, 0.15, 0)]
    )
    held = 1 + np.flatnonzero((nodes[:, 0] == 0) & (nodes[:, 2] > 0.12))
    lines = ["*NODE", *(f"{k},{x:.9g},{y:.9g},{z:.9g}" for k, (x, y, z) in enumerate(nodes, 1))]
    lines += ["*ELEMENT,TYPE=C3D8,ELSET=PART"]
    lines += [",".join(map(str, [k, *1 + cell[_CORNERS]])) for k, cell in enumerate(cells, 1)]
    lines += ["*NSET,NSET=PROBE", f"{probe}", "*MATERIAL,NAME=STEEL", "*ELASTIC", "2.1e11,0.3"]
    lines += ["*DENSITY", "7850", "*SOLID SECTION,ELSET=PART,MATERIAL=STEEL", "*BOUNDARY"]
    return [*lines, *(f"{node},1,3" for node in held)], force, probe


def run(folder, job, cards, *steps):
    """The text of the job's ``.dat`` file, and the seconds that it took."""
    lines = cards + [line for step in steps for line in ("*STEP", *step, "*END STEP")]
    (folder / f"{job}.inp").write_text("\n".join(lines) + "\n")
    started = time.perf_counter()
    subprocess.run(["ccx", job], cwd=folder, check=True, capture_output=True)
    return (folder / f"{job}.dat").read_text(), time.perf_counter() - started


def natural_frequencies(text):
    """In hertz."""
    block = text.partition("P A R T I C I P A T I O N")[0]
    return np.array(re.findall(r"^ +\d+ +\S+ +\S+ +(\S+) +\S+$", block, re.MULTILINE), float)


def displacements(text):
    """The time or frequency of each printout of the probe, and its displacement along z."""
    pattern = r"displacements .* set PROBE and time +(\S+)\s+\d+ +\S+ +\S+ +(\S+)"
    return np.array(re.findall(pattern, text), float).T


def compared(folder, scale, modes):
    """Rows of a table, and the largest relative differences of the frequencies and the response."""
    cards, force, probe = model_cards(scale)
    load = ["*CLOAD", f"{force},3,1.", "*NODE PRINT,NSET=PROBE", "U"]
    run(folder, "part", cards, ["*FREQUENCY,SOLVER=MATRIXSTORAGE", "1"])
    static = displacements(run(folder, "static", cards, ["*STATIC", *load])[0])[1, 0]
    damping = ["*MODAL DAMPING,RAYLEIGH", ",,{},{}".format(*RAYLEIGH)]
    sweep = ["*STEADY STATE DYNAMICS", f"0.001,{TOP},6,3.", *damping, *load]
    text, theirs = run(folder, "sweep", cards, ["*FREQUENCY,STORAGE=YES", f"{modes}"], sweep)
    hertz, values = displacements(text)
    hertz, values = hertz[::2], values[::2] + 1j * values[1::2]
    values += static - values[0].real

    options = f"--forces {force}:z --responses {probe}:z --band 0 {TOP} --hertz -o rom.npz"
    command = [sys.executable, "-m", "bignpm", "reduce", "part.sti", *options.split()]
    started = time.perf_counter()
    subprocess.run(
        [*command, "--rayleigh", *map(str, RAYLEIGH)], cwd=folder, check=True, capture_output=True
    )
    ours, rom = time.perf_counter() - started, bignpm.load_system(folder / "rom.npz")
    natural = natural_frequencies(text)
    natural = natural[natural < TOP]
    found = np.sqrt(rom.structure.K.diagonal()[: len(natural)]) / (2 * np.pi)
    differences = abs(rom.frequency_response(2 * np.pi * hertz).ravel() / values - 1)
    rows = {
        "degrees of freedom": f"{len((folder / 'part.dof').read_text().split()):,}",
        "coordinates": rom.n // 2,
        f"modes up to {TOP:g} Hz: bignpm, CalculiX": f"{rom.error().modes}, {len(natural)}",
        "largest difference of their frequencies": f"{abs(found / natural - 1).max():.1e}",
        f"difference of the response at {len(hertz)} frequencies: median, largest": (
            f"{np.median(differences):.1e}, {differences.max():.1e}"
        ),
        "reported pointwise error": f"{rom.error().pointwise:.1e}",
        f"seconds: the command; CalculiX with {modes} modes": f"{ours:.1f}; {theirs:.1f}",
    }
    return rows, abs(found / natural - 1).max(), differences.max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=0.5)
    parser.add_argument("--modes", type=int, default=300)
    options = parser.parse_args()
    print(machine(), "\n")
    with tempfile.TemporaryDirectory() as folder:
        table(["bracket", ""], compared(Path(folder), options.scale, options.modes)[0].items())


if __name__ == "__main__":
    main()
