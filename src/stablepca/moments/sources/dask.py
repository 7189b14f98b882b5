"""A Dask array, reduced on whichever scheduler the user has set."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from numpy.typing import DTypeLike
from scipy import sparse

from ..._parallel import as_worker
from ..._types import Array
from ..blocks import Block, as_block, stack_columns, stack_rows
from .base import SLAB_BYTES, Source, take_rows
from .disk import StoredMatrix, TransposedSource
from .local import LocalSource

T = TypeVar("T")

# Each thread holds a few copies of a chunk, and smaller ones would cost more to schedule.
_CHUNK_BYTES = 2**24


def stored_as_dask(matrix: Any) -> da.Array:
    """Wrap a stored matrix. Unlike `read_lazy`, this checks each chunk, and bounds its bytes."""
    stored, layout = StoredMatrix(matrix), getattr(matrix, "format", None)
    kinds: dict[Any, Any] = {"csr": sparse.csr_matrix, "csc": sparse.csc_matrix, None: np.asarray}
    runs = stored.runs(_CHUNK_BYTES)
    axis, kind = int(layout == "csc"), kinds[layout]
    chunks: list[tuple[int, ...]] = [(size,) for size in matrix.shape]
    chunks[axis] = tuple(stop - start for start, stop in runs)

    def chunk(block_id: tuple[int, int]) -> Any:
        return kind(stored.read(*runs[block_id[axis]]))

    meta = kind(np.empty((0, 0), matrix.dtype))
    return da.map_blocks(chunk, chunks=chunks, meta=meta, name=f"stablepca-read-{uuid4().hex}")


def _read_chunk(chunk: Any, columns: Array, is_sparse: bool) -> Block:
    """Make a block as sparse or dense as the array says it is. After `concat`, chunks differ."""
    block = as_block(chunk, columns)
    if isinstance(block, np.ndarray):
        return sparse.csr_array(block) if is_sparse else block
    return block if is_sparse else block.toarray()


def _join_genes(chunks: list[Any], columns: list[Array], order: Array, is_sparse: bool) -> Block:
    is_sorted = (np.diff(order) > 0).all()
    parts = [_read_chunk(each, kept, is_sparse) for each, kept in zip(chunks, columns, strict=True)]
    return parts[0] if len(parts) == 1 and is_sorted else as_block(stack_columns(parts), order)


def _absorb(
    summarise: Callable[[Block, Array], T],
    merge: Callable[[T, T], T],
    so_far: T | None,
    block: Block,
    labels: Array,
) -> T:
    summary = as_worker(summarise, block, labels)
    return summary if so_far is None else merge(so_far, summary)


def _client() -> Any:
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "nthreads") else None


def _cluster_threads() -> int:
    if (client := _client()) is not None:
        return max(sum(client.nthreads().values()), 1)
    return dask.config.get("num_workers", None) or CPU_COUNT


class _FetchedSource(LocalSource):
    """Blocks that a cluster makes in one graph, and holds until this process has had them."""

    def __init__(self, source: DaskSource) -> None:
        self.shape, self.is_sparse, self._source = source.shape, source.is_sparse, source

    def slabs(self, wanted: Array) -> Iterator[tuple[int, Block]]:
        """Yield each row of chunks."""
        futures = deque(_client().compute(self._source._row_blocks()))
        for first in self._source._row_edges[:-1]:
            yield first, futures.popleft().result()


class DaskSource(Source):
    """Each pass is one graph, so that lazy steps upstream run once per pass."""

    def __init__(self, matrix: da.Array, columns: Array) -> None:
        if not hasattr(matrix, "to_delayed"):
            raise TypeError(
                "A Dask array that was made with the setting `array.query-planning` cannot be read "
                "in chunks. Turn that setting off before importing Dask, or call `.compute()`."
            )
        if np.isnan(matrix.shape).any():
            raise ValueError(
                "The Dask array has unknown chunk sizes. Call `compute_chunk_sizes()`."
            )
        self.shape = (matrix.shape[0], len(columns))
        self.is_sparse = sparse.issparse(da.utils.meta_from_array(matrix))
        self._matrix, self._row_edges = matrix, np.cumsum([0, *matrix.chunks[0]])
        wanted, edges = np.sort(columns), np.cumsum([0, *matrix.chunks[1]])
        kept = np.split(wanted, np.searchsorted(wanted, edges[1:-1]))
        self._kept = {index: each - edges[index] for index, each in enumerate(kept) if len(each)}
        self._order = np.searchsorted(wanted, columns)
        self.is_on_cluster, self._joined_rows = _client() is not None, self.slab_rows

    def in_small_reads(self) -> Source:
        """Work on each row of chunks by itself."""
        if self._transposed is not None:
            return self._transposed
        by_chunks = copy(self)
        by_chunks._joined_rows = 1
        return by_chunks

    def copied(self, make_copy: Callable[[Source], Source]) -> Source:
        """Copy the cells to this machine, whose temporary folder a cluster need not share."""
        if self.is_on_cluster:
            return (self._transposed or _FetchedSource(self)).copied(make_copy)
        # A file without a name cannot be handed to other processes, as `"processes"` would try.
        is_serial = dask.base.get_scheduler() is dask.get
        with dask.config.set(scheduler="synchronous" if is_serial else "threads"):
            return super().copied(make_copy)

    def _row_blocks(self) -> list[Any]:
        """Cut each row of chunks down to one block of the fitted genes."""
        columns = list(self._kept.values())
        join = partial(_join_genes, columns=columns, order=self._order, is_sparse=self.is_sparse)
        join_lazily = dask.delayed(join, name="stablepca-genes", pure=False)
        return [join_lazily([row[i] for i in self._kept]) for row in self._matrix.to_delayed()]

    def _slabs(self) -> Iterator[tuple[slice, Any]]:
        blocks, edges = self._row_blocks(), self._row_edges
        cuts = np.flatnonzero(np.diff(edges[:-1] // self._joined_rows, prepend=-1, append=-1))
        for start, stop in pairwise(cuts):
            yield slice(edges[start], edges[stop]), dask.delayed(stack_rows)(blocks[start:stop])

    @cached_property
    def _transposed(self) -> TransposedSource | None:
        """Stream chunks that hold every cell, as CSC files give, since joined they are all of X."""
        if self._matrix.numblocks[0] > 1 or len(self._kept) == 1 or self.shape[0] <= self.slab_rows:
            return None
        chunks = self._matrix.to_delayed()[0]
        columns = (
            _read_chunk(chunks[i].compute(), kept, self.is_sparse) for i, kept in self._kept.items()
        )
        return TransposedSource(columns, self.shape[0], self._order, self.is_sparse)

    def reduce(
        self,
        keys: Array,
        labels: Array,
        summarise: Callable[[Block, Array], T],
        merge: Callable[[T, T], T],
    ) -> dict[int, T]:
        """Reduce each key as a tree whose leaves are running totals, a few per key.

        A leaf for each chunk would be simpler, but with shuffled cells each chunk yields a
        summary of every batch, and those outweigh the chunk many times over. There are just
        enough totals to keep the cluster busy, so memory does not grow with the cells.
        """
        if self._transposed is not None:
            return self._transposed.reduce(keys, labels, summarise, merge)
        n_totals = -(-_cluster_threads() // max(len(np.unique(keys[keys >= 0])), 1))
        absorb = dask.delayed(
            partial(_absorb, summarise, merge), name="stablepca-reduce", pure=False
        )
        running: dict[int, list[Any]] = defaultdict(list)
        for rows, slab in self._slabs():
            for key, chosen in self.blocks(keys[rows]):
                so_far = running[key].pop(0) if len(running[key]) == n_totals else None
                block = dask.delayed(take_rows)(slab, chosen)
                running[key].append(absorb(so_far, block, labels[rows][chosen]))
        for level in running.values():
            while len(level) > 1:
                level.append(dask.delayed(merge)(level.pop(0), level.pop(0)))
        totals = dask.compute(*(level[0] for level in running.values()))
        return dict(zip(running, totals, strict=True))

    def map(
        self, function: Callable[[Block, Array], Array], labels: Array, width: int, dtype: DTypeLike
    ) -> da.Array:
        """Turn each cell into `width` numbers: lazily, unless a copy spares reading X again."""
        if self._copy and self.shape[0] * width * np.dtype(dtype).itemsize <= SLAB_BYTES:
            values = self._copy.map(function, labels, width, dtype)
            return da.from_array(values, (self._matrix.chunks[0], width), name=False)
        apply = dask.delayed(partial(as_worker, function), name="stablepca-embed", pure=False)
        edges, meta = self._row_edges, np.empty((0, 0), dtype)
        return da.concatenate(
            [
                da.from_delayed(apply(block, labels[start:stop]), (stop - start, width), meta=meta)
                for block, start, stop in zip(self._row_blocks(), edges, edges[1:], strict=False)
            ]
        )
