"""Compare study directories bit for bit: python -m tests.same_numbers FIRST OTHER..."""

import sys
from pathlib import Path

import xarray as xr


def outputs(directory):
    found = (path for end in ("nc", "csv") for path in Path(directory).glob(f"results/**/*.{end}"))
    return {path.relative_to(directory): path for path in found}


def differences(first, other):
    ours, theirs = outputs(first), outputs(other)
    assert ours, f"{first} holds no results"

    def same(a, b):
        if a.suffix == ".csv":
            return a.read_bytes() == b.read_bytes()
        return xr.load_dataset(a, decode_cf=False).identical(xr.load_dataset(b, decode_cf=False))

    shared = ours.keys() & theirs.keys()
    return sorted(
        (ours.keys() ^ theirs.keys()) | {n for n in shared if not same(ours[n], theirs[n])}
    )


if __name__ == "__main__":
    first, *others = sys.argv[1:]
    for other in others:
        if differing := differences(first, other):
            sys.exit(f"{other} differs from {first} in {', '.join(map(str, differing))}")
    print(f"{len(outputs(first))} files are the same in {1 + len(others)} runs.")
