"""The matrix or the model that the arguments name."""

import os
from argparse import Namespace

from bignpm import gallery
from bignpm._io.contents import Contents
from bignpm._io.model import build_system, stored_sample_time
from bignpm._lti.system import System
from bignpm._util.types import Matrix


def pencil(arguments: Namespace) -> tuple[Matrix, Matrix | None]:
    """A, and E if the source is a model that has one and no single matrix was chosen."""
    if _in_gallery(arguments):
        return gallery.matrix(arguments.source), None
    contents, variable = _contents(arguments.source), arguments.variable
    if _means_second_order(contents, variable):
        model = build_system(contents.with_siblings(), variable, 0.0)
        return model.A, model.E
    chosen = contents.state_matrix(variable)
    matrix = contents.matrix(chosen)
    if chosen == variable:
        return matrix, None
    # The file of a model's E or K stands for that matrix, and its other files for the model.
    if matrix.shape[0] != matrix.shape[1] or contents.siblings().get("A") == contents.path:
        contents = contents.with_siblings("AEKM")
    names = contents.model(variable)
    return contents.matrix(names["A"]), contents.matrix(names["E"]) if "E" in names else None


def system(arguments: Namespace) -> System:
    """The model to reduce. A continuous one is discretised if --dt is given, but not by zoh."""
    dt = arguments.dt
    if arguments.discretize and dt is None:
        raise ValueError(
            "--discretize needs the step --dt; without both, --continuous gives a continuous model"
        )
    if _in_gallery(arguments):
        if arguments.continuous or arguments.discretize:
            raise ValueError("the gallery's models are discrete already; drop --continuous")
        example = gallery.system(arguments.source)
        return System(example.A, example.B, example.C, dt=dt or 1.0, solver=arguments.solver)
    contents = _contents(arguments.source).with_siblings()
    stored = stored_sample_time(contents, arguments.variable)
    if not arguments.continuous and stored != 0:
        if arguments.discretize:
            raise ValueError("--discretize is for continuous models; add --continuous")
        return build_system(contents, arguments.variable, dt or stored or 1.0, arguments.solver)
    model = build_system(contents, arguments.variable, 0.0, arguments.solver)
    if dt is None or arguments.discretize == "zoh":  # which samples the reduced model
        return model
    return model.discretize(dt, arguments.discretize or "backward_diff")


def _means_second_order(contents: Contents, variable: str | None) -> bool:
    """Whether a whole model is named. With no B, the caller may be after the pencil (K, M)."""
    if files := contents.siblings():
        rows, columns = contents.shape(contents.main_matrix())
        return rows != columns and files.keys() >= {"M", "K", "B"} and "A" not in files
    K = contents.stiffness_matrix(variable)
    return K is not None and variable != K and contents.find("B", K) is not None


def _in_gallery(arguments: Namespace) -> bool:
    """A file of the same name comes first."""
    named = arguments.source in gallery.names() and not os.path.isfile(arguments.source)
    if named and arguments.variable is not None:
        raise ValueError("--variable chooses inside a file, and not in the gallery")
    return named


def _contents(source: str) -> Contents:
    try:
        return Contents.read(source)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{error}; the gallery has {', '.join(gallery.names())}") from None
