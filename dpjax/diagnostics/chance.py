"""How much of the field a bench leaves empty by chance alone."""

from typing import NamedTuple

import numpy as np


class Chance(NamedTuple):
    """What a bench that is drawn from the field leaves empty."""

    false_alarms: float  # for one kind of place, along one input
    bench_rows: int
    field_rows: float  # independent ones

    def most_share(self, places: int) -> float:
        """The largest share of the field that any of so many places without a bench row holds by chance.

        If V bench rows and n field rows were one sample, the k rows nearest to a place would all be the field's with
        the probability (n / (n + V))ᵏ.
        """
        most_rows = np.log(places / self.false_alarms) / np.log1p(self.bench_rows / self.field_rows)
        return float(most_rows / self.field_rows)
