"""Digests of what a job depends on, so that a change reruns what it affects."""

import ast
import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from glob import glob
from itertools import product
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_PART_OF_A_PATH = re.compile(r"[^\0\n]{1,200}")


@cache
def library_digests() -> dict[str, str]:
    """Of each of this package's source files."""
    files = sorted(_PACKAGE.rglob("*.py"))
    return {file.relative_to(_PACKAGE).as_posix(): content_of(file) for file in files}


def code_of(parts: Iterable[str], digests: Mapping[str, str]) -> dict[str, str]:
    """One digest for each part, which is a folder or a module such as "scores/draw"."""
    found = {}
    for part in parts:
        own = [digests[name] for name in digests if name.startswith((f"{part}/", f"{part}."))]
        assert own, f"{part} is no part of the package"
        found[part] = _digest("".join(own))
    return found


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


def content_of(*paths: str | Path) -> str:
    return _digest("".join(map(_content, files_in(paths))))


def files_in(paths: Iterable[str | Path]) -> Iterator[Path]:
    """A folder, such as a Zarr store, stands for all its files."""
    for path in map(Path, paths):
        if path.is_dir():
            yield from sorted(file for file in path.rglob("*") if file.is_file())
        else:
            yield path


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def _content(path: Path) -> str:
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
    return frozenset(names)


def _named_files(path: Path) -> list[Path]:
    """Such as a table of parameters that the file loads, from any folder that it names."""
    texts = sorted({text for text in map(_text, _nodes(path)) if _PART_OF_A_PATH.fullmatch(text)})
    folders = list(dict.fromkeys([path.parent, Path()]))
    names = [name for text in texts if (name := text.strip("/")) and not name.startswith(".")]
    for folder in folders:  # the list grows as it is read
        below = (folder / name for name in names if name != "results")
        folders += [each for each in below if each.is_dir() and not each.is_symlink()]
    found = []
    for folder, text in product(folders, texts):
        if re.search(r".\.\w+$", text):
            for pattern in (text, text.lstrip("*/")):  # a field may stand for the folder
                found += [folder / name for name in sorted(glob(pattern, root_dir=folder))]
    return [file for file in dict.fromkeys(found) if file.is_file()]


def _text(node: ast.AST) -> str:
    """Of a string. The fields of an f-string match anything."""
    if isinstance(node, ast.JoinedStr):
        return "".join(_text(part) or "*" for part in node.values)
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return ""
