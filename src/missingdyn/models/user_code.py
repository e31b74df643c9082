"""The user's functions in a pickle. The model opens without any that cannot be brought back."""

import pickle
import sys
from contextlib import suppress
from typing import Any

from missingdyn.models.fitted import Fitted
from missingdyn.stepping.known import Known, load_known
from missingdyn.support.errors import InputError

_PYTHON = sys.implementation.cache_tag


def packed_code(fitted: Fitted | None, known: Known | None) -> dict[str, tuple[bytes | None, ...]]:
    """Each is pickled by itself, so that one which is gone later does not spoil the rest."""
    dynamics, features = known.as_given() if known else (None, None)
    terms = fitted.closure.mean.terms if fitted else ()
    bases = [term.user_code for term in terms if term.user_code is not None]
    given = {"dynamics": dynamics, "features": features, "basis": next(iter(bases), None)}
    return {name: _packed(code) for name, code in given.items() if code is not None}


def unpacked_code(packed: Any) -> tuple[Known | None, Any]:
    """The known dynamics, and the basis."""
    if isinstance(packed, dict):
        code = {name: _unpacked(*each) for name, each in packed.items()}
    else:  # format 3 held the dynamics and the features as they were
        code = dict(zip(("dynamics", "features"), packed or (), strict=False))
    try:
        known = load_known(code.get("dynamics"), code.get("features"))
    except InputError:  # their file has moved, so they must be given again
        known = load_known(None, code.get("features"))
    return known, code.get("basis")


def _packed(code: Any) -> tuple[bytes | None, ...]:
    """Both by value, which only this version of Python can read, and by name."""
    import cloudpickle

    by_value = by_name = None
    with suppress(Exception):  # a user's objects can refuse to be copied in any way
        by_value = cloudpickle.dumps(code)
    with suppress(Exception):
        by_name = pickle.dumps(code)
    return _PYTHON.encode(), by_value, by_name


def _unpacked(python: bytes, by_value: bytes | None, by_name: bytes | None) -> Any:
    for content in (by_value if python == _PYTHON.encode() else None, by_name):
        with suppress(Exception):  # its module may be gone
            if content is not None:
                return pickle.loads(content)
    return None
