"""An edge's data, on the device."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from dpjax.kernels.blocks import SINGLE_REACH, Sample, kernel_mean
from dpjax.kernels.families import Kernel, is_built_in
from dpjax.kernels.mmd import Gram, Pool, Reference
from dpjax.support.arrays import namespace

_SHARED_WIDTH = 4  # narrower edges are padded to this, up to the number of rows below
_SHARED_ROWS = 2_000  # above which a processor's time goes to running, and not to compiling


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Support:
    """The points over which a program chooses its weights."""

    points: Any  # [rows, dimensions]
    pool: Pool | None
    low_rank: bool = dataclasses.field(metadata={"static": True})

    def gram(self, reference: Reference) -> Gram:
        return (reference.low_rank_gram if self.low_rank else reference.gram)(self.points, self.pool)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EdgeData:
    reference: Sample
    source: Support | Sample | None  # the source's bench outputs, the field, or nothing for a stated radius
    target: Support | None  # the target's bench inputs, or the grid
    kernel: Kernel  # its form
    # Means over the reference and the field take float32. The matrix among the weights never does: it must stay convex.
    single: bool = dataclasses.field(default=False, metadata={"static": True})

    def on_device(self) -> "EdgeData":
        """On small tables compiling takes longer than running, so narrow edges get one common width.

        A built-in kernel does not see the columns of zeros that are added.
        """
        rows, width = self.reference.points.shape
        if not is_built_in(self.kernel) or rows > _SHARED_ROWS or width >= _SHARED_WIDTH:
            return jax.device_put(self)
        padding = ((0, 0), (0, _SHARED_WIDTH - width))
        return jax.device_put(jax.tree.map(lambda part: np.pad(part, padding) if part.ndim == 2 else part, self))

    @property
    def points(self) -> list[Any]:
        """Of the reference, and of any source and target."""
        return [each.points for each in (self.reference, self.source, self.target) if each]

    def with_points(self, points: Iterable[Any]) -> "EdgeData":
        """In the order of `points`."""
        given = iter(points)

        def moved(part: Any) -> Any:
            if isinstance(part, Sample):
                return Sample(next(given), part.weights)
            return part and dataclasses.replace(part, points=next(given))

        return dataclasses.replace(
            self, reference=moved(self.reference), source=moved(self.source), target=moved(self.target)
        )

    @property
    def small(self) -> bool:
        return all(len(each) <= _SHARED_ROWS for each in self.points)

    def suits_single(self, log_scale: np.ndarray) -> bool:
        """Whether float32 would save time here, and still tell the points apart."""
        if not is_built_in(self.kernel) or (self.small and jax.default_backend() == "cpu"):
            return False
        tables = map(np.asarray, self.points)
        return max(np.max(np.abs(each) * np.exp(-self.widened(log_scale))) for each in tables) < SINGLE_REACH

    def reference_mean(self, log_scale: np.ndarray) -> float:
        """The reference's mean kernel value, c."""
        return float(kernel_mean(self.kernel, self.widened(log_scale), self.reference, None))

    def scaled_target(self, log_scale: np.ndarray) -> np.ndarray:
        """The target's points, in lengthscales."""
        assert self.target is not None
        return np.asarray(self.target.points)[:, : len(log_scale)] / np.exp(log_scale)

    def widened(self, log_scale: Any) -> Any:
        """The log-lengthscales, with one for each added column."""
        return namespace(log_scale).pad(log_scale, (0, self.reference.points.shape[1] - len(log_scale)))
