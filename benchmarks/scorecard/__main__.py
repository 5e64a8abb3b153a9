"""Tune each family's studies, and print its false bounds and its median F_max over the truth."""

from benchmarks.harness import records, running
from benchmarks.scorecard import tables
from benchmarks.scorecard.families import FAMILIES
from benchmarks.scorecard.questions import QUESTIONS

if __name__ == "__main__":
    parser = running.parser(__doc__, [*FAMILIES, *QUESTIONS])
    parser.add_argument("--first-seed", type=int, default=running.FIRST_SEED, help="the runs' seeds count up from here")
    options = parser.parse_args()
    if options.accept and options.first_seed != running.FIRST_SEED:
        parser.error("the committed figures keep their seeds. Drop --accept or --first-seed.")
    groups = {
        name: running.Group(family.measure, family.cases(options.first_seed), family.real)
        for name, family in (FAMILIES | QUESTIONS).items()
    }
    committed = records.committed("scorecard")  # before a run replaces them
    measured = running.run("scorecard", groups, options)
    print(tables.beside_committed(measured, committed), tables.questions(measured), tables.f_min(measured), sep="\n\n")
