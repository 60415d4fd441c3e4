"""`replicate`: maps a function over many keys, in chunks that are shared among the devices."""

import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._arrays import as_count
from .._checks import is_traced
from .._health.memory import check_fits
from .._jax.draws import required
from .._jax.tracing import TracedProgram, nested_programs
from .._running.state import draws_alike_in_batches, typed_key

# The default chunk keeps its largest array under this many bytes on each device.
_CHUNK_BYTES = 2**23


def replicate(
    fn: Callable[[PRNGKeyArray], PyTree],
    n: int,
    *,
    key: PRNGKeyArray,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> PyTree:
    """`fn(k)` for each k of `jax.random.split(key, n)`, stacked along a new first axis.

    Chunks and devices change the answer only by rounding. Under `jax.distributed`, every process
    makes the same call and gets the whole answer.

    Args:
        fn: A JAX function of a key that returns arrays, in any structure.
        n: The number of repetitions.
        key: The source of their keys.
        chunk_size: How many run at once. By default it is chosen from the size of `fn`'s arrays.
        devices: The devices to share each chunk; by default all. Inside another transformation
            the caller's own sharding applies.

    Examples:
        >>> draws = fpf.replicate(lambda k: jax.random.normal(k, (3,)), 100, key=jax.random.key(0))
        >>> draws.shape
        (100, 3)
    """
    work = Replication(fn, n, key, chunk_size, devices)
    if work.traced:
        return lax.map(fn, work.keys, batch_size=work.chunk_size if work.can_vmap else None)
    size = n * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(work.shapes))
    check_fits("The output of `replicate`", size, "Return less from `fn`, or lower `n`.")
    stacked, done = jax.tree.map(lambda x: np.empty((n, *x.shape), x.dtype), work.shapes), 0
    for chunk in work.chunks():
        for whole, part in zip(jax.tree.leaves(stacked), jax.tree.leaves(chunk), strict=True):
            whole[done : done + len(part)] = part
        done += work.chunk_size
    return jax.device_put(stacked, may_alias=True)


class Replication:
    """The arguments of `replicate`, checked, with their defaults filled in."""

    def __init__(
        self,
        fn: Callable,
        n: int,
        key: PRNGKeyArray,
        chunk_size: int | None,
        devices: Sequence[jax.Device] | None,
    ):
        key = typed_key(required(key, "replicate"))
        self.fn, self.keys = fn, jax.random.split(key, as_count("n", n, 1))
        self.can_vmap = draws_alike_in_batches(key)
        self.devices = jax.devices() if devices is None else devices
        if (
            not isinstance(self.devices, Sequence)
            or not self.devices
            or not all(isinstance(d, jax.Device) for d in self.devices)
        ):
            raise TypeError(
                f"`devices` must be a list such as `jax.devices()`, but is {devices!r}."
            )
        # The lambda avoids JAX's cache of traces, which is stale if what `fn` reads has changed.
        program, self.shapes = jax.make_jaxpr(lambda key: fn(key), return_shape=True)(key)
        if not jax.tree.leaves(self.shapes):
            raise ValueError("`fn` must return at least one array, but returns none.")
        self.traced = is_traced((self.keys, program.consts))
        count = len(self.devices)
        if chunk_size is None:
            most = count * int(np.clip(_CHUNK_BYTES // _largest_array(program), 1, 4096))
            chunk_size = math.ceil(n / math.ceil(n / most))
        self.chunk_size = count * math.ceil(min(as_count("chunk_size", chunk_size, 1), n) / count)

    def chunks(self) -> Iterator[PyTree]:
        """Each chunk's outputs, on the host."""
        n, impl = len(self.keys), jax.random.key_impl(self.keys)
        data = np.asarray(jax.random.key_data(self.keys))
        sharding = NamedSharding(
            Mesh(np.array(self.devices), ("repetitions",)), PartitionSpec("repetitions")
        )

        def batch(data: Array) -> PyTree:
            keys = jax.random.wrap_key_data(data, impl=impl)
            return jax.vmap(self.fn)(keys) if self.can_vmap else lax.map(self.fn, keys)

        if len(self.devices) > 1:
            # Each device runs its share alone, so that no loop waits on another device.
            batch = jax.shard_map(
                batch,
                mesh=sharding.mesh,
                in_specs=sharding.spec,
                out_specs=sharding.spec,
                check_vma=False,
            )
        compiled = jax.jit(batch)
        with tqdm(total=n, desc="replicate", delay=2, leave=False, disable=None) as bar:
            for start in range(0, n, self.chunk_size):
                # The last chunk is padded with the last key, so that it needs no new program.
                rows = data[np.minimum(np.arange(start, start + self.chunk_size), n - 1)]
                outputs = compiled(
                    jax.make_array_from_callback(rows.shape, sharding, rows.__getitem__)
                )
                if not sharding.is_fully_addressable:
                    outputs = multihost_utils.process_allgather(outputs, tiled=True)
                count = min(self.chunk_size, n - start)
                yield jax.tree.map(lambda x, count=count: np.asarray(x)[:count], outputs)
                bar.update(count)


def _largest_array(program: TracedProgram) -> int:
    """Roughly the bytes of the largest array that a program makes."""
    made = (x for part in nested_programs(program) for step in part.eqns for x in step.outvars)
    return 8 * max([1, *(math.prod(getattr(x.aval, "shape", ())) for x in made)])
