"""A river, a hysteretic spring, a molecule and two circuits: one at a time, on all cores"""

from benchmarks.measure import show
from benchmarks.skill import real, records


def main() -> None:
    for problem in (real.river, real.hysteresis, real.molecule, records.driven):
        print(f"### {problem.__doc__}\n")
        show(problem())
