"""Whatever is in a file, it ends in a finite matrix or in a ValueError of one line."""

import numpy as np
import pytest
import scipy.sparse as sp
from formats.test_files_exports import OCTAVE, A, B, market, packed, petsc
from tables.test_files_tables import GRAPH, SAME_MATRIX, snap

import bignpm

SEEDS = {
    "tables": [text.encode() for text in SAME_MATRIX.values()],
    "edges": [snap(kind, 4, GRAPH, range(4)).encode() for kind in ("Directed", "Undirected")],
    "market": [market(A), market(A + A.T), market(1j * B)],
    "octave": [OCTAVE.encode()],
    "petsc": [petsc(A) + petsc(B[:, 0]), petsc(1j * A, ">i8"), petsc(B, dense=True)],
    "archives": [packed({"m.A": market(A), "m.B": market(B)}, kind) for kind in ("", "gz", "zip")],
}
PIECES = [bytes([byte]) for byte in b'019-+.,;"\t\n\r #%eij(\0\xff']
PIECES += [b"", b"nan", b"inf", b"1e999", b"1e30", b"9" * 30, b"\n\n", b"-1", b"1+2j"]
OPTIONS = [{}] * 7 + [{"layout": name} for name in ("dense", "triplets", "edges", "abaqus")]
OPTIONS += [{"index_base": 0}, {"index_base": 1}, {"symmetric": True}]
OPTIONS += [{name: value} for name in ("header", "row_numbers") for value in (True, False)]


def mutated(content, rng):
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(len(content) + 1)
        skipped = rng.choice([0, 1, 1, 1, 8, len(content)], p=[0.3, 0.2, 0.2, 0.15, 0.1, 0.05])
        content = content[:place] + PIECES[rng.integers(len(PIECES))] + content[place + skipped :]
    return content


def check(path, content, options):
    path.write_bytes(content)
    try:
        matrix = bignpm.load_matrix(path, **options)
    except ValueError as error:
        assert "\n" not in str(error), content
        # These would be slips of ours, dressed up as a damaged file.
        slips = IndexError, KeyError, TypeError, AttributeError, StopIteration
        assert not isinstance(error.__cause__, slips), content
        return False
    assert np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all(), content
    return True


@pytest.mark.filterwarnings("ignore::bignpm.ModelWarning")
@pytest.mark.parametrize("kind", SEEDS)
def test_a_damaged_file(tmp_path, kind, trials=300, seed=0):
    rng, outcomes = np.random.default_rng(seed), set()
    for _ in range(trials):
        content = mutated(SEEDS[kind][rng.integers(len(SEEDS[kind]))], rng)
        options = {"variable": "A"} if kind == "octave" else OPTIONS[rng.integers(len(OPTIONS))]
        outcomes.add(check(tmp_path / "file", content, options))
    assert outcomes == {True, False}
