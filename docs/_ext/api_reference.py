"""The directive ``api``, which documents objects from their NumPy-style docstrings.

Autodoc does not suit this package. It would print the private modules that the classes live in,
and the annotations, most of which are ``Any``; and it takes ``a, b : float`` for one attribute.
"""

import inspect
import pkgutil
import re
import textwrap
from functools import cached_property
from typing import ClassVar

from docutils import nodes
from docutils.parsers.rst import directives
from docutils.statemachine import StringList
from sphinx import addnodes
from sphinx.util.docutils import SphinxDirective, switch_source_input

import bignpm

SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
ENTRY = re.compile(r"^(\S.*)\n?((?:(?: .*)?\n|(?: .*)$)*)", re.MULTILINE)
QUOTED = re.compile(r"(?<![`:])`(\w+)`(?!`)")
LISTS = {"Parameters", "Returns", "Yields", "Raises", "Warns"}
RETURNED = ["ErrorReport", "FastModes", "SplitSystem", "Trajectory"]  # not importable by name
CLASSES = re.compile(
    r"\b({})\b".format("|".join(name for name in [*bignpm.__all__, *RETURNED] if name[0].isupper()))
)


class Api(SphinxDirective):
    """``.. api:: name ...``, where a module stands for its ``__all__``.

    ``:returned:`` leaves out the constructor of a class that only bignpm builds, and
    ``:no-methods:`` all members but those under its heading "Attributes".
    """

    required_arguments = 1
    final_argument_whitespace = True
    option_spec: ClassVar = {"returned": directives.flag, "no-methods": directives.flag}

    def run(self):
        result = []
        for path in self.arguments[0].split():
            thing = pkgutil.resolve_name(path)
            names = [f"{path}.{n}" for n in thing.__all__] if inspect.ismodule(thing) else [path]
            for name in names:
                holder = nodes.Element()
                lines = StringList(self.describe(name).splitlines(), f"docstring of {name}")
                with switch_source_input(self.state, lines):
                    self.state.nested_parse(lines, 0, holder)
                result += holder.children
        return result

    def describe(self, path):
        thing, (module, _, name) = pkgutil.resolve_name(path), path.rpartition(".")
        if "._" in module:
            module = ""
        options = f":module: {module}\n\n"
        if not inspect.isclass(thing):
            return directive("function", name + signature(thing), options + docstring(thing))
        body, arguments = docstring(thing), ""
        base = thing.__base__
        if base not in (object, tuple) and not base.__name__.startswith("_"):
            body = f"Derives from {typed(base.__name__)}.\n\n{body}"
        if "no-methods" not in self.options:
            body += "".join(members(thing))
        if issubclass(thing, BaseException):
            return directive("exception", name, options + body)
        if "returned" not in self.options:
            arguments = signature(thing)
        return directive("class", name + arguments, options + body)


def members(cls):
    for name, member in vars(cls).items():
        if name.startswith("_") or (cls.__base__ is bignpm.System and hasattr(bignpm.System, name)):
            continue
        if isinstance(member, property | cached_property):
            yield directive("attribute", name, "\n" + docstring(member))
        elif isinstance(member, staticmethod | classmethod):
            method = getattr(cls, name)
            yield directive(
                "method", name + signature(method), ":staticmethod:\n\n" + docstring(method)
            )
        elif inspect.isfunction(member):
            yield directive("method", name + signature(member), "\n" + docstring(member))


def directive(kind, head, body):
    return f".. py:{kind}:: {head}\n{textwrap.indent(body, '   ')}\n\n"


def parameters(thing):
    try:
        return [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    except (TypeError, ValueError):  # a property, or an exception with no constructor of its own
        return []


def signature(thing):
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters(thing)]))


def docstring(thing):
    """As reStructuredText. A parameter in backquotes becomes code, and any other name a link."""
    own = {parameter.name for parameter in parameters(thing)}
    text = QUOTED.sub(lambda m: f"`{m[0]}`" if m[1] in own else m[0], inspect.getdoc(thing) or "")
    summary, *rest = SECTION.split(text)
    parts, attributes = [summary], []
    for title, content in zip(rest[::2], rest[1::2], strict=True):
        if title == "Attributes":
            attributes += [attribute(*entry) for entry in entries(content)]
        elif title in LISTS:
            parts += [f".. rubric:: {title}", *(item(title, *e) for e in entries(content))]
        else:
            parts += [f".. rubric:: {title}", content]
    return "\n\n".join([*parts, *attributes]) + "\n\n"


def entries(content):
    """The names, the type and the text of each ``names : type`` and the lines under it."""
    for head, text in ENTRY.findall(content):
        names, _, kind = head.partition(" : ")
        yield names, kind, textwrap.dedent(text).strip()


def item(title, names, kind, text):
    if title == "Parameters" or kind:
        head = ", ".join(f"``{name}``" for name in names.split(", "))
        head += f" : {typed(kind)}" if kind else ""
    else:
        head = typed(names)
    return (
        f".. container:: entry\n\n{textwrap.indent(head, '   ')}\n\n{textwrap.indent(text, '   ')}"
    )


def attribute(names, kind, text):
    head = names.replace(", ", "\n" + " " * len(".. py:attribute:: "))
    kind = f".. container:: entry\n\n   {typed(kind)}\n\n" if kind else ""
    return directive("attribute", head, f"\n{kind}{text}")


def typed(kind):
    return CLASSES.sub(r"`\1`", kind)


def resolve_in_package(app, env, node, text):
    """Let the docstrings of a submodule or of a returned class name ``bignpm.X`` as ``X``."""
    if node.get("refdomain") != "py":
        return None
    target = f"bignpm.{node['reftarget']}"
    return env.domains["py"].resolve_xref(
        env, node["refdoc"], app.builder, "obj", target, node, text
    )


def link_names(app, doctree):
    """Link a public name in a Markdown page to its entry, unless it could mean something else."""
    if not str(app.env.doc2path(app.env.docname)).endswith(".md"):
        return
    distinct = {name for name in bignpm.__all__ if not name.isalpha() or name[0].isupper()}
    known = distinct | {f"bignpm.{name}" for name in bignpm.__all__}
    for code in list(doctree.findall(nodes.literal)):
        if code.astext() in known and isinstance(code.parent, nodes.paragraph):
            link = addnodes.pending_xref(
                "", refdomain="py", reftype="obj", reftarget=code.astext(), refdoc=app.env.docname
            )
            code.parent.replace(code, link)
            link += code


def setup(app):
    app.add_directive("api", Api)
    app.connect("missing-reference", resolve_in_package)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
