"""Why a library could not open a file. Only a fault in its bytes is called damage."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from missingdyn.support.errors import InputError
from missingdyn.support.outputs import PathLike
from missingdyn.support.storage import damaged

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
# What libraries say of a sound file that they cannot read, each with the remedy.
_NOT_DAMAGE = {
    r"encrypted|password": "Save it again without a password.",
    r"\block|already open": "Close it in the program that is writing it, or read a copy.",
    r"filter|plugin|codec '?\w+'? not|not supported|unsupported|can't find workbook": (
        "Save it again in a plainer form, such as CSV or netCDF with no special compression."
    ),
}


@contextmanager
def opening(path: PathLike) -> Iterator[None]:
    """For the calls of a library alone, so that no slip of ours is blamed on the file."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # each library has its own way to fail on a broken file
        raise _explained(error, path) from error


def _explained(error: Exception, path: PathLike) -> InputError:
    number = getattr(error, "errno", None)
    if isinstance(error, OSError) and number in _NO_ROOM:
        return InputError(
            f"There is no room to unpack {path}: {error.strerror}. Free some space, or set TMPDIR "
            "to a folder that has more."
        )
    said = " ".join(str(error).replace(str(path), "it").split())
    for words, remedy in _NOT_DAMAGE.items():
        if re.search(words, said, re.IGNORECASE):
            return InputError(f"Cannot read {path}: {said}. {remedy}")
    # The netCDF library has negative numbers of its own, and a seek beyond a file is invalid.
    if isinstance(error, OSError) and number and number > 0 and number != errno.EINVAL:
        return InputError(f"Cannot read {path}: {error.strerror}. Check the path and the disk.")
    return damaged(path)
