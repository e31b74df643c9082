"""Fill in the templates of an export."""

from collections.abc import Mapping
from pathlib import Path
from string import Template
from typing import Any

from missingdyn.support.version import __version__

_TEMPLATES = Path(__file__).with_name("templates")
_TOLERANCE = 1e-10  # of the check, as a share of the largest term


def filled(kind: str, fields: Mapping[str, Any]) -> dict[str, str]:
    """The Makefile, and each template whose name begins with `kind`, by the name of its file."""
    name = fields["name"]
    fields = {**fields, "NAME": name.upper(), "version": __version__, "tolerance": _TOLERANCE}
    return {
        path.name.replace(kind, name): Template(path.read_text("utf-8")).substitute(fields)
        for path in [_TEMPLATES / "Makefile", *sorted(_TEMPLATES.glob(f"{kind}*"))]
    }


def inert(text: str) -> str:
    """A name must not end the comment, nor make a trigraph."""
    return text.replace("*", r"\u002a").replace("?", r"\u003f")
