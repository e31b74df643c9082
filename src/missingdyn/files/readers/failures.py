"""Why a library could not open a file, in that library's own words."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from missingdyn.support.errors import InputError
from missingdyn.support.outputs import PathLike

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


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
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return InputError(
            f"There is no room to unpack {path}: {error.strerror}. Free some space, or set TMPDIR "
            "to a folder that has more."
        )
    said = " ".join(str(error).replace(str(path), "it").split()).removesuffix(".")
    return InputError(
        f"Cannot read {path}: {said}. If it is truncated, copy it again. Otherwise save it in a "
        "plainer form, such as CSV or netCDF, with no password or pickled objects."
    )
