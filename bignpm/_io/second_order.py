"""Which variables of a file are the matrices of ``M x'' + D x' + K x = B u``."""

from bignpm._io.contents import Contents

Names = dict[str, str]


def second_order_names(contents: Contents, K: str) -> Names:
    """The variables beside the stiffness K by role, where D is only ever the feedthrough.

    The roles are M, K and, as far as they are present, damping, B, C, Cv, D, Ts and dt.
    """
    roles = "M", "K", "B", "C", "Cp", "Cv", "Ca", "D", "E", "Ts", "dt"
    names = {role: name for role in roles if (name := contents.find(role, K))}
    if "Ca" in names and abs(contents.matrix(names.pop("Ca"))).max():
        raise ValueError(
            f"{contents.path} has outputs of acceleration, Ca, which are not read; "
            "save the model with those of position (C) and velocity (Cv) alone"
        )
    _name_damping(contents, names)
    if "Cp" in names:
        if "C" in names:
            raise ValueError(
                f"{contents.path} is ambiguous: both {names['C']} and {names['Cp']} may be the "
                "outputs of position; keep one, and store any damping as D"
            )
        names["C"] = names.pop("Cp")
    return names


def without_damping(contents: Contents, names: Names, feedthrough: tuple[int, int]) -> Names:
    """The names of a first-order model, less a D that belongs to an M and a K stored with it."""
    M, K, D = contents.find("M", names["A"]), contents.find("K", names["A"]), names.get("D")
    if not (M and K and D and contents.shape(M) == contents.shape(K) == contents.shape(D)):
        return names
    if contents.shape(D) != feedthrough:
        return {role: name for role, name in names.items() if role != "D"}
    if abs(contents.matrix(D)).max():
        raise ValueError(
            f"{contents.path} is ambiguous: {D} may be the feedthrough of {names['A']} or the "
            f"damping of {M} and {K}; save the model without the matrices that it does not use"
        )
    return names


def _name_damping(contents: Contents, names: Names) -> None:
    """Damping is called D or, in the Oberwolfach collection and in pyMOR, E."""
    path, shape = contents.path, contents.shape(names["K"])
    if "E" in names and contents.shape(names["E"]) == (1, 1) != shape:
        del names["E"]  # a number left in a workspace, such as Young's modulus
    square = {role for role in "CD" if role in names and contents.shape(names[role]) == shape}
    if "E" in names and "D" in square:
        raise ValueError(
            f"{path} is ambiguous: both {names['D']} and {names['E']} may be the damping; keep one"
        )
    if "E" in names or "D" in square:
        names["damping"] = names.pop("E" if "E" in names else "D")
    elif "C" in square and shape != (1, 1):
        raise ValueError(
            f"{path} is ambiguous: {names['C']} may be the damping or the output matrix; "
            "store the damping as D, even if it is zero, and the outputs as C"
        )
