"""Send a job's progress and its failure to its log file."""

import gc
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from missingdyn.errors import InputError
from missingdyn.progress import log


@contextmanager
def logged(path: str) -> Iterator[None]:
    handler = logging.FileHandler(path, "w", encoding="utf-8")
    logging.basicConfig(handlers=[handler], format="%(asctime)s %(message)s", force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)
    began = time.monotonic()
    try:
        yield
    except InputError as error:
        log.error("%s", error)
        raise SystemExit(f"missingdyn: {error}") from None
    except Exception:
        log.exception("The job failed.")
        raise
    log.info("Finished in %.1f s.", time.monotonic() - began)
    gc.freeze()  # spares a full collection as the process ends
