"""Load a matrix, a model or a saved subspace."""

import os

from bignpm._errors import ModelWarning, warn
from bignpm._files.contents import Contents
from bignpm._types import Matrix


def load_matrix(path: str | os.PathLike[str], *, variable: str | None = None) -> Matrix:
    """Read a matrix from a Matrix Market, MAT, Harwell-Boeing, NPZ or NPY file.

    Parameters
    ----------
    path : path
        The file, which may be compressed with gzip, bzip2 or xz. Its content decides the format.
    variable : str, optional
        The matrix to take from a file of several, such as ``"K"`` or ``"Problem.A"``. The default
        is the only square matrix, or the A of a model.

    Returns
    -------
    scipy.sparse.csr_array or ndarray
        Sparse if the file is, with finite float64 or complex128 entries. A vector is a column.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, or declares more than 10⁸ rows or columns, 10¹⁰
        entries or what fits in memory.

    Examples
    --------
    >>> import pathlib, tempfile, bignpm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "a.mtx")
    ...     _ = path.write_text("2 2 2\\n1 1 1.5D+01\\n2 2 -3\\n")
    ...     bignpm.load_matrix(path).diagonal()
    array([15., -3.])
    """
    contents = Contents.read(path)
    if variable is None:
        variable = contents.main_matrix()
        if (mass := contents.find("E", variable)) not in (None, variable):
            warn(
                f"{path} also holds {mass}, and the poles of the model are those of E⁻¹A; "
                f"use load_system, or pass variable={variable!r} to take this matrix alone",
                ModelWarning,
            )
    return contents.matrix(variable)
