"""A pickle holds the bytes of the model's file, and so no name from inside the package."""

import copyreg
from typing import Any

from missingdyn.models import model_file
from missingdyn.models.model import Model, closure_of, known_of
from missingdyn.models.user_code import packed_code


def _unpickled_model(content: bytes, functions: Any) -> Model:
    return model_file.from_bytes(content, functions)


def _reduced(model: Model) -> tuple[Any, tuple[bytes, Any]]:
    functions = packed_code(closure_of(model), known_of(model))
    return _unpickled_model, (model_file.to_bytes(model), functions)


# Stored pickles ask for it by this name, so the package must go on offering it there.
_unpickled_model.__module__ = "missingdyn"
copyreg.pickle(Model, _reduced)
