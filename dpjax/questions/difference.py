"""What `compare` returns."""

import dataclasses
import textwrap
from typing import Any

from dpjax.results import summary
from dpjax.support.phrases import as_given, listed, percent_down, percent_up, share


def _points(fraction: float, outward: int) -> str:
    size = (percent_up if fraction * outward > 0 else percent_down)(abs(fraction))
    return f"{'−' if fraction < 0 else '+'}{size.removesuffix('%')}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Difference:
    """B's failure rate less A's, which lies between `low` and `high`."""

    low: float
    high: float
    confidence: float
    estimates: tuple[float, float]  # of A's rate and of B's, in their central systems
    differing: list[str]  # the tables and statements
    warnings: list[str]

    @property
    def verdict(self) -> str:
        if self.low > 0 or self.high < 0:
            return f"B fails {'more' if self.low > 0 else 'less'} often than A."
        return "The data cannot tell which fails more often."

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return dataclasses.asdict(self) | {"verdict": self.verdict}

    def __repr__(self) -> str:
        sentences = [
            self.verdict,
            f"B's failure rate less A's lies between {_points(self.low, -1)} and {_points(self.high, 1)} percentage "
            f"points, at {as_given(self.confidence)} confidence, under the assumptions of both bounds.",
            f"The best estimates are {share(self.estimates[0], 2)} for A and {share(self.estimates[1], 2)} for B.",
            f"They differ in: {listed(self.differing) if self.differing else 'nothing'}.",
        ]
        lines = [textwrap.fill(summary.printable(sentence), 110) for sentence in sentences]
        return "\n".join([*lines, *summary.bullets("Warnings", self.warnings)])
