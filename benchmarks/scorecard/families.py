"""Every family by name. A kind of study that has once given a false bound stays here for good."""

from benchmarks.scorecard import default, smooth

FAMILIES = default.FAMILIES | smooth.FAMILIES
