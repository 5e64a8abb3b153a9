"""The MMD of sharded samples, with its work shared out among their devices.

The squared MMD is the kernel's mean over both samples together, with the weights of one negated. Those rows are cut
into parts around a circle. Each part meets itself and the half of the circle that follows it, so no pair is met twice.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, PartitionSpec

from dpjax.kernels.blocks import Sample, kernel_mean
from dpjax.kernels.families import Kernel

_PARTS = 4  # on each device. Opposite parts do meet twice, which costs less the more there are


def mesh_of(*arrays: Array) -> Any:
    """That on which they lie, or else the current one. None for a single device, and within a `shard_map`."""
    shardings = (jax.typeof(each).sharding if isinstance(each, jax.core.Tracer) else each.sharding for each in arrays)
    meshes = [*(getattr(each, "mesh", None) for each in shardings), jax.sharding.get_abstract_mesh()]
    return next((mesh for mesh in meshes if mesh and mesh.size > 1 and AxisType.Manual not in mesh.axis_types), None)


def replicated(tree: Any, mesh: Any) -> Any:
    """On every device. Under automatic sharding, the compiler sees to that."""
    if mesh is None or AxisType.Explicit not in mesh.axis_types:
        return tree
    return jax.sharding.reshard(tree, jax.NamedSharding(mesh, PartitionSpec()))


def shared_squared_mmd(mesh: Any, kernel: Kernel, log_scale: Array, x: Sample, y: Sample) -> Array:
    """Every device holds all rows, which takes no more than linear memory."""
    parts, rows = _PARTS * mesh.size, len(x.weights) + len(y.weights)
    size, padding = -(-rows // parts), -rows % parts

    def of_device(kernel: Kernel, log_scale: Array, x: Sample, y: Sample) -> Array:
        points = jnp.pad(jnp.concatenate([x.points, y.points]), ((0, padding), (0, 0)), mode="edge")
        weights = jnp.concatenate([x.weights, -y.weights, jnp.zeros(padding, x.weights.dtype)])
        counted = jnp.full(size * parts // 2, 2, weights.dtype).at[-size:].set(1)

        def of_part(part: Array) -> Array:
            own, following = jnp.split((part * size + jnp.arange(size + len(counted))) % len(weights), [size])
            first, others = Sample(points[own], weights[own]), Sample(points[following], counted * weights[following])
            return kernel_mean(kernel, log_scale, first, None) + kernel_mean(kernel, log_scale, first, others)

        own_parts = _PARTS * lax.axis_index(mesh.axis_names) + jnp.arange(_PARTS)
        return lax.psum(jnp.sum(lax.map(of_part, own_parts)), mesh.axis_names)

    shared = jax.shard_map(of_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec())
    return jnp.maximum(shared(kernel, log_scale, x, y), 0.0)
