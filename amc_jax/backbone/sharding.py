"""The device mesh, and where each array lives on it."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import mesh_utils, multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from amc_jax.errors import require

ROWS = ("data", "fsdp")  # A batch is split over every device; weights over "fsdp" alone.
_COLLECTIVES = threading.RLock()


def make_mesh(fsdp: int | None = 1, local: bool = False) -> Mesh:
    """All devices, in groups of `fsdp` that share one copy of the weights. 0 makes one group."""
    devices = jax.local_devices() if local else jax.devices()
    fsdp = 1 if fsdp is None else fsdp
    fsdp = math.gcd(fsdp, len(devices)) if local else fsdp or len(devices)
    require(
        fsdp > 0 and len(devices) % fsdp == 0,
        f"fsdp={fsdp} must divide the number of devices, {len(devices)}. Use 0 for all of them.",
    )
    return Mesh(device_grid(devices, fsdp), ROWS, axis_types=(AxisType.Auto,) * 2)


def users_mesh() -> Mesh | None:
    """Returns the mesh of `jax.set_mesh`, if one is set, also under a transformation."""
    with jax.core.eval_context():
        mesh = jax.sharding.get_mesh()
    return None if mesh.empty else mesh


def default_device_mesh() -> Mesh:
    return Mesh(device_grid(jax.local_devices()[:1], 1), ROWS, axis_types=(AxisType.Auto,) * 2)


@contextlib.contextmanager
def using(mesh: Mesh) -> Iterator[None]:
    """Computes on a mesh, one thread at a time, since programs in two orders would deadlock."""
    with _COLLECTIVES if mesh.size > 1 else contextlib.nullcontext(), computing_on(mesh):
        yield


@contextlib.contextmanager
def computing_on(mesh: Mesh) -> Iterator[None]:
    """Sets the mesh, and the 32-bit defaults that a user's process may have widened."""
    with jax.enable_x64(False), jax.set_mesh(mesh):
        yield


def device_grid(devices: Sequence[Any], fsdp: int) -> np.ndarray:
    """[data, fsdp]. Each GPU host is a slice of its own, and a row stays within one if it can."""
    if len({getattr(device, "slice_index", 0) for device in devices}) > 1:
        in_order = sorted(devices, key=lambda d: (d.slice_index, d.process_index, d.id))
        return np.array(in_order).reshape(-1, fsdp)
    shape = len(devices) // fsdp, fsdp
    return mesh_utils.create_device_mesh(shape, devices, allow_split_physical_axes=True)


def free_bytes(mesh: Mesh) -> int:
    """Returns the free memory of the fullest device, or 0 for a CPU, which states none."""
    stats = [device.memory_stats() or {} for device in mesh.local_devices]
    return min(one.get("bytes_limit", 0) - one.get("bytes_in_use", 0) for one in stats)


def ran_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)


def replica(arrays: Any, mesh: Mesh, index: int) -> tuple[Any, Mesh]:
    """A tree of weights on one group of devices that holds them all, and that group. No copy."""
    if mesh.shape["data"] == 1:
        return arrays, mesh
    group = Mesh(mesh.devices[index : index + 1], ROWS, axis_types=mesh.axis_types)

    def view(array: Any) -> jax.Array:
        shards = [shard.data for shard in array.addressable_shards if shard.device in group.devices]
        where = NamedSharding(group, array.sharding.spec)
        return jax.make_array_from_single_device_arrays(array.shape, where, shards)

    return jax.tree.map(view, arrays), group


def for_weight(mesh: Mesh, shape: tuple[int, ...]) -> NamedSharding:
    """Returns a weight's sharding. Stacked matrices split their inputs, the embedding its rows."""
    axis = len(shape) - 2
    large = len(shape) == 3 or (len(shape) == 2 and shape[0] > 1024)
    if large and "fsdp" in mesh.shape and shape[axis] % mesh.shape["fsdp"] == 0:
        return NamedSharding(mesh, P(*[None] * axis, "fsdp"))
    return replicated(mesh)


def replicated(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, P())


def for_rows(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, P(ROWS))


def place(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
    """Puts an array that every host holds on the mesh."""
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def from_first_host(arrays: Any) -> Any:
    """Returns the first host's tree of numpy arrays, on every host."""
    if jax.process_count() == 1:
        return arrays
    with jax.set_mesh(None):
        return jax.tree.map(np.asarray, multihost_utils.broadcast_one_to_all(arrays))


def row_spec(rows: int) -> P | None:
    """How a batch is split on the current mesh; None if there is only one device."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.size == 1 or mesh.manual_axes:
        return None
    return P(mesh.axis_names) if rows % mesh.size == 0 else P()


def by_rows(
    function: Callable[..., jax.Array], module: Any, rows: jax.Array, *more: Any
) -> jax.Array:
    """`function(module, rows, *more)`, a result for each row, on whatever mesh a user has made.

    Our code leaves the layout to XLA, so any axes that are explicit become automatic within it.
    """
    arrays = (rows, *jax.tree.leaves(module))
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays))
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None or not mesh.explicit_axes:
        return function(module, rows, *more)
    with jax.sharding.use_abstract_mesh(mesh):
        as_rows = P(jax.typeof(rows).sharding.spec[0])
        return jax.sharding.auto_axes(function, out_sharding=as_rows)(module, rows, *more)


def keep_rows_split(x: jax.Array) -> jax.Array:
    """Makes XLA gather each layer's weights, and not the activations."""
    spec = row_spec(x.shape[0])
    return x if spec is None else jax.lax.with_sharding_constraint(x, spec)
