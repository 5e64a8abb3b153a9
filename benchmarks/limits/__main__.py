"""Run a whole command at each size limit, from files, under a cap on its memory."""

from benchmarks.harness import running
from benchmarks.limits import tables
from benchmarks.limits.cases import CASES, measure

GROUPS = {name: running.Group(measure, [{"name": name}]) for name in CASES}

if __name__ == "__main__":
    options = running.parser(__doc__, list(GROUPS)).parse_args()
    measured = running.run("limits", GROUPS, options)
    print(tables.limits(measured))
