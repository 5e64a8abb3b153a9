"""Choose each task's design, and print its real failure rate and its cost beside those of the peers."""

from benchmarks.designs import cases, tables
from benchmarks.harness import running

if __name__ == "__main__":
    options = running.parser(__doc__, list(cases.GROUPS)).parse_args()
    print(tables.everything(running.run("designs", cases.GROUPS, options)))
