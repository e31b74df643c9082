import argparse
import os
import platform
from importlib import import_module

PARTS = (
    "peers",
    "cost",
    "board",
    "completion",
    "fits",
    "skill",
    "real",
    "ocean",
    "scale",
    "endurance",
    "study",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: peers cost)")
    parts = parser.parse_args().parts or PARTS[:2]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    os.environ |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for part in parts:
        module = import_module(f"benchmarks.{part}")
        print(f"\n## {module.__doc__}\n", flush=True)
        module.main()


if __name__ == "__main__":
    main()
