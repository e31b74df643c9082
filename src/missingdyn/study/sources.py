"""A digest of the source files that a stage runs, so that an edit reruns only what it affects."""

import ast
import hashlib
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]


def _file(module: str) -> Path | None:
    path = _ROOT.joinpath(*module.split("."))
    return next((p for p in (path.with_suffix(".py"), path / "__init__.py") if p.is_file()), None)


@cache
def _imports(path: Path) -> frozenset[str]:
    names = set()
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("missingdyn"):
            names |= {str(node.module), *(f"{node.module}.{alias.name}" for alias in node.names)}
    return frozenset(names)


@cache
def digest(*modules: str, unused: tuple[str, ...] = ()) -> str:
    """Follow the imports of modules of the package, except into the `unused` ones."""
    waiting, files = [f"missingdyn.{module}" for module in modules], {}
    skipped = {"missingdyn", *(f"missingdyn.{module}" for module in unused)}
    while waiting:
        module = waiting.pop()
        if module not in files and module not in skipped and (path := _file(module)):
            files[module] = path
            waiting += [*_imports(path), module.rpartition(".")[0]]
    return hashlib.sha256(b"".join(files[m].read_bytes() for m in sorted(files))).hexdigest()[:16]
