"""Sizes above which a request is refused before anything is allocated."""

from missingdyn.support.errors import InputError

MAX_DEGREE = 50
MAX_TERMS = 6000  # C_ZZ and its factor then take 0.6 GB
MAX_HIDDEN = 128  # a network then takes several minutes to train
MAX_STATES = 600  # of equations that are fitted; the derivative of one piece is dense in them
MAX_LAG = 100_000
MAX_VALUES = 250_000_000  # 2 GB of float64
MAX_BYTES = 8 * MAX_VALUES  # that an archive may unpack to
MAX_MISSING_VALUES = 2048  # the noise covariance is dense in these


def check_terms(count: int, remedy: str) -> None:
    if count > MAX_TERMS:
        if count < 10**15:
            size = f"{count:,}"
        else:
            size = f"about 10^{len(str(count)) - 1}"
        raise InputError(f"The basis would have {size} terms; the limit is {MAX_TERMS:,}. {remedy}")


def check_values(count: int, what: str, remedy: str) -> None:
    if count > MAX_VALUES:
        raise InputError(
            f"{what} would hold {count:,} numbers; the limit is {MAX_VALUES:,} (2 GB). {remedy}"
        )
