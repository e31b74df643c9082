"""Digests of what a job depends on, so that a change reruns what it affects."""

import ast
import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


_REGISTRY_ENTRY = re.compile(r"([\w.]+):\w+")


@cache
def digest(script: Path, *modules: str, unused: tuple[str, ...] = ()) -> str:
    """Of a script and some modules, with all that they import of this package but the `unused`."""
    skipped = tuple(f"missingdyn.{module}." for module in unused)
    waiting = [*_imports(script), *(f"missingdyn.{module}" for module in modules)]
    files: dict[str, Path] = {}
    while waiting:
        module = waiting.pop()
        ours = module.startswith("missingdyn.") and not f"{module}.".startswith(skipped)
        if ours and module not in files and (path := _file(_PACKAGE.parent, module)):
            files[module] = path
            waiting += [*_imports(path), module.rpartition(".")[0]]
    return content_of(script, *(files[module] for module in sorted(files)))


@cache
def modules_beside(file: str) -> tuple[Path, ...]:
    """A user's Python file, and the files beside it that it imports or names, directly or not."""
    folder = Path(file).parent
    found = [Path(file)]
    for path in found:  # the list grows as it is read
        if path.suffix != ".py":
            continue
        for module in sorted(_imports(path)):
            parts = module.strip(".").split(".")
            for base in (folder, path.parent):
                others = (_file(base, ".".join(parts[: k + 1])) for k in range(len(parts)))
                found += [other for other in others if other and other not in found]
        found += [other for other in _named_files(path) if other not in found]
    return tuple(found)


def source_of_module(module: str) -> Path:
    return _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")


def content_of(*paths: str | Path) -> str:
    whole = "".join(_content(Path(path)) for path in paths)
    return hashlib.sha256(whole.encode()).hexdigest()[:16]


@cache
def _content(path: Path) -> str:
    if path.is_dir():  # a Zarr store
        return content_of(*sorted(file for file in path.rglob("*") if file.is_file()))
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _file(folder: Path, module: str) -> Path | None:
    path = folder.joinpath(*module.split("."))
    return next((p for p in (Path(f"{path}.py"), path / "__init__.py") if p.is_file()), None)


def _nodes(path: Path) -> Iterator[ast.AST]:
    try:
        return ast.walk(ast.parse(path.read_bytes()))
    except (SyntaxError, ValueError):  # the job that runs the file will say so
        return iter(())


@cache
def _imports(path: Path) -> frozenset[str]:
    names = set()
    for node in _nodes(path):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = node.module or ""
            names |= {module, *(f"{module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Constant) and (
            entry := _REGISTRY_ENTRY.fullmatch(str(node.value))
        ):
            names.add(entry[1])
    if "missingdyn" in names:  # its public functions
        names.add("missingdyn.__init__")
    return frozenset(names)


def _named_files(path: Path) -> list[Path]:
    """Such as a table of parameters that the file loads."""
    texts = {node.value for node in _nodes(path) if isinstance(node, ast.Constant)}
    names = sorted(t for t in texts if isinstance(t, str) and re.fullmatch(r".{1,200}\.\w+", t))
    places = (base / name for name in names for base in (path.parent, Path()))
    return [place for place in places if "\0" not in str(place) and place.is_file()]
