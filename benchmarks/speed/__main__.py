"""Time dpjax beside its peers. Each case has one core, and product and peer run on it one after the other."""

from benchmarks.harness import running
from benchmarks.speed import fmus, layers, mmd, smooth, solvers, tables, tuning

# The longest cases come first, so that the workers end together.
GROUPS = solvers.GROUPS | tuning.GROUPS | smooth.GROUPS | layers.GROUPS | mmd.GROUPS | fmus.GROUPS

if __name__ == "__main__":
    options = running.parser(__doc__, list(GROUPS)).parse_args()
    measured = running.run("speed", GROUPS, options)
    print(tables.everything(measured))
