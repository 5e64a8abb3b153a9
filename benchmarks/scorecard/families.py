"""Every family by name. A kind of study that has once given a false bound stays here for good.

A fault of a file reader or of the FMU runner needs no statistics, and is a test instead.
"""

from benchmarks.scorecard import default, smooth

FAMILIES = default.FAMILIES | smooth.FAMILIES
