"""Load a matrix, a model or a saved subspace."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bignpm._io.contents import Contents
from bignpm._io.formats.options import TableOptions
from bignpm._io.neighbours import read_model
from bignpm._io.read import Reader
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Matrix

if TYPE_CHECKING:  # reading a matrix need not wait for these layers
    from bignpm._eigen.result import Subspace
    from bignpm._lti.system import System


def load_matrix(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    layout: str | None = None,
    index_base: int | None = None,
    symmetric: bool | None = None,
    header: bool | None = None,
    row_numbers: bool | None = None,
) -> Matrix:
    """Read a matrix from a file, whose content decides the format.

    The formats are Matrix Market, MAT, Harwell-Boeing, NPZ, NPY, PETSc's binary files, Octave's
    text files, Nastran's DMIG and OP4 (with the extra ``nastran``), CalculiX's ``.sti`` and
    ``.mas``, and plain tables of numbers as text or CSV.

    Parameters
    ----------
    path : path
        The file, which may be compressed with gzip, bzip2 or xz, or be in a tar or ZIP archive.
    variable : str, optional
        The matrix to take from a file of several, such as ``"K"`` or ``"Problem.A"``. The default
        is the only square matrix, or the A of a model.
    layout : {"dense", "triplets", "edges", "abaqus"}, optional
        What a line of a plain table holds: a row of the matrix; row, column and value; the two
        nodes of an edge; or two pairs of node and degree of freedom, and a value.
    index_base : {0, 1}, optional
        The index of the first row and column in a plain table.
    symmetric : bool, optional
        Whether a plain table or a PETSc file holds one triangle of a symmetric matrix, or an
        undirected graph.
    header : bool, optional
        Whether a first row that may give the size of a plain table, or number its columns, does so.
    row_numbers : bool, optional
        Whether a first column that counts only numbers the rows of a plain table.

    Returns
    -------
    scipy.sparse.csr_array or ndarray
        Sparse if the file is, with finite float64 or complex128 entries. A vector is a column.

    Raises
    ------
    ValueError
        If the file is damaged, or declares more than 10⁸ rows or columns, 10¹⁰ entries or what
        fits in memory. If it can be read in two ways, the message names the option that chooses.

    Examples
    --------
    >>> import pathlib, tempfile, bignpm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "lower.csv")
    ...     _ = path.write_text("row,col,value\\n1,1,15\\n2,1,4\\n2,2,-3\\n")
    ...     bignpm.load_matrix(path, symmetric=True).toarray()
    array([[15.,  4.],
           [ 4., -3.]])
    """
    reader = Reader(TableOptions(layout, index_base, symmetric, header, row_numbers))
    contents = Contents.read(path, reader)
    reader.warn_if_options_unused()
    if variable is None:
        variable = contents.main_matrix()
        if (mass := contents.find("E", variable)) not in (None, variable):
            warn(
                f"{path} also holds {mass}, and the poles of the model are those of E⁻¹A; "
                f"use load_system, or pass variable={variable!r} to take this matrix alone",
                ModelWarning,
            )
    return contents.matrix(variable)


def load_system(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    variable: str | None = None,
    solver: Any = "auto",
    layout: str | None = None,
    index_base: int | None = None,
    symmetric: bool | None = None,
    header: bool | None = None,
    row_numbers: bool | None = None,
) -> Any:
    """Read a state-space model: A, B and, as far as they are stored, C, D, E and the sample time.

    A file with M and K, and no A, holds ``M x'' + D x' + K x = B u``, and gives the continuous
    model of `System.second_order`. Its damping is D or E, and its outputs are C (or Cp) and Cv.
    A reduced model that `save` wrote comes back as a `ReducedSystem`, and a parametric one,
    reduced or not, as the `ParametricSystem` that it was.

    Parameters
    ----------
    path : path
        A MAT, NPZ or Octave file. For a model spread over files (``rail.A``, ``rail.B``, ... or
        ``railA.mtx``, ``railB.mtx``, ...), their folder, archive or stem, or any one of them.
    dt : float, optional
        The sample time, or 0 for continuous time. Needed unless the file stores ``Ts`` or ``dt``,
        or the model is of second order. It says what the matrices mean; to discretise them, call
        `System.discretize`.
    variable : str, optional
        The struct that holds the model, or the name of its A or K, in a file of several.
    solver : str or callable
        As for `System`.
    layout, index_base, symmetric, header, row_numbers : optional
        As for `load_matrix`, for all files of the model. No B or C is taken as symmetric.

    Raises
    ------
    ValueError
        As for `load_matrix`, and if the model has no B or no sample time, looks continuous beside
        a stored sample time, or is of second order and `dt` is positive.

    Warns
    -----
    ModelWarning
        If C is missing and Bᵀ is taken, if a second-order model has no damping, if a model
        given as discrete looks continuous, or if the files may be unrelated.

    Examples
    --------
    >>> import tempfile, scipy.io, bignpm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.savemat(f"{folder}/lag.mat", {"a": -1, "b": 1, "c": 2})
    ...     bignpm.load_system(f"{folder}/lag.mat", dt=0)
    System(n=1, inputs=1, outputs=1, dt=0)
    """
    from bignpm._io.model import build_system
    from bignpm._io.parametric import with_parameters

    reader = Reader(TableOptions(layout, index_base, symmetric, header, row_numbers))
    contents = read_model(path, reader)
    reader.warn_if_options_unused()
    return with_parameters(build_system(contents, variable, dt, solver), contents)


def load_structure(
    stiffness: str | os.PathLike[str],
    mass: str | os.PathLike[str] | None = None,
    damping: str | os.PathLike[str] | None = None,
    *,
    inputs: Any,
    outputs: Any = None,
    rayleigh: tuple[float, float] | None = None,
    loss_factor: float = 0.0,
    variables: Sequence[str] = (),
    solver: Any = "auto",
    layout: str | None = None,
    index_base: int | None = None,
    symmetric: bool | None = None,
) -> "System":
    """Read the matrices that a finite-element program has exported, as a second-order model.

    Nastran's DMIG, CalculiX and Abaqus label each row with a node and a direction. Those become
    `System.dofs`, and can name the ports here and the ``interface`` in `reduce`.

    Parameters
    ----------
    stiffness : path
        A file in any format of `load_matrix`. If it holds several matrices, they go by their
        names, as ``KAAX``, ``MAAX``, ``BAAX`` and the hysteretic ``K4AX`` do.
    mass, damping : path, optional
        The files of those matrices. CalculiX's ``.mas`` and ``.dof``, and Abaqus's ``MASS1.mtx``,
        are found beside the stiffness.
    inputs : sequence
        Where the forces act. Each is a row, counted from 0, or a pair ``(node, direction)``. A
        direction is a number from 1 to 6, one of ``"x"``, ``"y"``, ``"z"``, ``"rx"``, ``"ry"``
        and ``"rz"``, or ``"all"``.
    outputs : sequence, optional
        Where the displacements are read. By default, where the forces act.
    rayleigh : (float, float), optional
        Add ``αM + βK`` to the damping.
    loss_factor : float
        Add hysteretic damping: K becomes ``(1 + i · loss_factor) K``.
    variables : sequence of str, optional
        The names of the stiffness, the mass and any damping, where a file leaves them in doubt.
    solver : str or callable
        As for `System`.
    layout, index_base, symmetric : optional
        As for `load_matrix`.

    Raises
    ------
    ValueError
        As for `load_matrix`, and if the matrices do not fit together or a port is not among them.

    Examples
    --------
    >>> import pathlib, tempfile, bignpm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     job = pathlib.Path(folder, "job.sti")
    ...     _ = job.write_text("1 1 2.0\\n1 2 -1.0\\n2 2 1.0\\n")
    ...     _ = job.with_suffix(".mas").write_text("1 1 0.5\\n2 2 0.5\\n")
    ...     _ = job.with_suffix(".dof").write_text("7.3\\n8.3\\n")
    ...     springs = bignpm.load_structure(job, inputs=[(8, "z")])
    >>> springs.frequency_response(0.0).real.round(9)
    array([[2.]])
    """
    from bignpm._io.structure import Export, read_export

    if isinstance(variables, str):
        raise TypeError(f'variables must be a list of names, such as ["K", "M"], not {variables!r}')
    reader = Reader(TableOptions(layout, index_base, symmetric))
    others = (None if path is None else Path(path) for path in (mass, damping))
    matrices = read_export(Export(Path(stiffness), next(others), next(others), variables), reader)
    reader.warn_if_options_unused()
    return matrices.system(inputs, outputs, rayleigh, loss_factor, solver)


def load_subspace(path: str | os.PathLike[str], *, like: Matrix = None) -> "Subspace":
    """Read a subspace that `save` or ``bignpm subspace -o`` wrote, on any number of ranks.

    Parameters
    ----------
    path : path
    like : matrix or operator, optional
        The matrix that the subspace is meant for. If it is distributed, all its ranks call
        together, and each gets the rows that it holds of that matrix. Only rank 0 reads the file.

    Raises
    ------
    ValueError
        If the file is damaged, holds no subspace, or has another number of rows than `like`.

    Examples
    --------
    >>> import tempfile, bignpm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bignpm.save(f"{folder}/slow.npz", bignpm.dominant_subspace([[0.5, 1], [0, 0.25]], 1))
    ...     bignpm.load_subspace(f"{folder}/slow.npz").eigenvalues.real
    array([0.5])
    """
    from bignpm._io.subspace import read_subspace

    return read_subspace(Path(path), like)
