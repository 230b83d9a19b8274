"""Holds the direction of imports, and the public names and signatures."""

import ast
import dataclasses
import inspect
import pydoc
import re
import typing
from pathlib import Path

import jaxmc

SOURCE = Path(jaxmc.__file__).parent
SURFACE = Path(__file__).parent / "public_api.txt"
ROOMS = [
    {"__init__", "__main__"},
    {"_commands"},
    {"typing", "pmcx"},
    {"plot", "_formats"},
    {"_reconstruction", "_tables"},
    {"_methods"},
    {"_jacobians"},
    {"_problem"},
    {"_optimizers"},
    {"_imaging", "_records", "_losses", "acoustics", "spectra"},
    {"_simulation"},
    {"_transport"},
    {"_scene"},
    {"_physics"},
    {"_archive", "_progress", "_checks", "_count"},
    {"_internals"},
]
FLOOR = {name: floor for floor, names in enumerate(ROOMS) for name in names}


def rooms_imported(path):
    depth = len(path.relative_to(SOURCE).parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("jaxmc") for alias in node.names), path
        elif isinstance(node, ast.ImportFrom):
            assert not (node.module or "").startswith("jaxmc"), path
            if node.level == depth:
                names = [node.module] if node.module else [a.name for a in node.names]
                yield from (n.split(".")[0] for n in names if n != "__version__")


def test_imports_point_one_way():
    pairs = {
        (path.relative_to(SOURCE).parts[0].removesuffix(".py"), imported)
        for path in SOURCE.rglob("*.py")
        for imported in rooms_imported(path)
    }
    assert ("_simulation", "_transport") in pairs
    assert not [(room, used) for room, used in pairs if FLOOR[used] <= FLOOR[room]]
    # Optax transformations know nothing of light.
    basic = ROOMS[-2] | ROOMS[-1]
    assert {used for room, used in pairs if room == "_optimizers"} <= basic


def test_one_room_leans_on_the_internals_of_jax():
    inner = r"jax\.(_src|core|extend|interpreters|experimental)|\bxla_\w+|\.eqns\b"
    rooms = {
        path.relative_to(SOURCE).parts[0]
        for path in SOURCE.rglob("*.py")
        if re.search(inner, path.read_text("utf-8"))
    }
    assert rooms == {"_internals"}


def signature(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def describe(name, value):
    if value is jaxmc.typing:
        yield from (f"{name}.{member}" for member in value.__all__)
    elif inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif not inspect.isclass(value):
        yield name + signature(value)
    elif issubclass(value, int):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    else:
        yield name + signature(value.__init__)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for member in sorted({*dir(value), *(field.name for field in fields)}):
            found = getattr(value, member, None)
            if not member.startswith("_"):
                is_method = inspect.isfunction(found) or inspect.ismethod(found)
                yield f"{name}.{member}{signature(found) if is_method else ''}"


def test_the_public_surface_is_as_listed():
    """Programs depend on every line: add to the list, but never take from it."""
    assert list(describe("jaxmc", jaxmc)) == SURFACE.read_text("utf-8").splitlines()
    public = {name for name in vars(jaxmc) if not name.startswith("_")}
    assert public == set(jaxmc.__all__)


def exported(module):
    for value in (getattr(module, name) for name in module.__all__):
        yield from exported(value) if inspect.ismodule(value) else [value]


def public_functions():
    for value in exported(jaxmc):
        if inspect.isfunction(value):
            yield value
        elif inspect.isclass(value) and value.__name__ in jaxmc.__all__:
            for name, member in inspect.getmembers(value):
                member = member.fget if isinstance(member, property) else member
                is_public = name == "__init__" or not name.startswith("_")
                if is_public and hasattr(member, "__code__"):
                    yield member


def classes_in(hint):
    if isinstance(hint, type) and hint.__module__.startswith("jaxmc"):
        yield hint
    for part in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from classes_in(part)


def test_every_type_in_a_public_signature_can_be_imported():
    foreign = {"Axes": object, "ArrayTree": object}  # named only by strings
    named = {
        found
        for function in public_functions()
        for name, hint in typing.get_type_hints(function, localns=foreign).items()
        if not name.startswith("_")
        for found in classes_in(hint)
    }
    assert jaxmc.typing.Medium in named
    assert not named - set(exported(jaxmc))


def test_help_shows_short_types():
    for function in filter(inspect.isfunction, exported(jaxmc)):
        shown = pydoc.plaintext.document(function).split("\n\n")[0]
        assert "Union[" not in shown, function.__name__


def test_the_citation_has_this_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {jaxmc.__version__}\n" in citation


if __name__ == "__main__":
    SURFACE.write_text(
        "".join(f"{line}\n" for line in describe("jaxmc", jaxmc)), "utf-8"
    )
