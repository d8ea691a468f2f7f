"""The requests of a fit: how the client writes them, and how the service reads and checks them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_coordinator.fitting.search import Search
from em_shared.arrays import Integers
from em_shared.block import Block
from em_shared.errors import DegenerateError, InputError
from em_shared.families import FAMILIES
from em_shared.mixture import Mixture
from em_shared.steps.jobs import MAX_SKEW_RANK
from em_shared.wire import codec, limits
from em_shared.wire.memory import Work, em_bytes, sums_bytes
from em_shared.wire.rpcs import PROTOCOL, check_header
from em_shared.wire.v1 import coordinator_pb2
from em_shared.wire.v1.coordinator_pb2 import FitRequest
from em_shared.wire.validation import check_labels, check_mixture, check_shape, check_within

_CHUNK_BYTES = 2 * limits.MIB  # under gRPC's default limit, which a proxy may keep
_EXTRA_COLUMNS = 3  # a row may come with a weight, a label and a label to start from


@dataclass(frozen=True, eq=False)
class Order:
    fit_id: str
    columns: tuple[str, ...]
    n_rows: int
    search: Search

    def least_work(self) -> Work:
        """What the largest listed model takes, whatever its rows turn out to be."""
        search, base, p = self.search, self.search.base, len(self.columns)
        g = max(search.components, default=base.g)
        ranks = (family.skew_rank(p, base.q) for family in search.families)
        shape = g, p, max((q for q in ranks if q <= MAX_SKEW_RANK), default=0)  # others never run
        candidates = max(1, len(search.components)) * len(search.families) * len(search.covariances)
        results = max(candidates, base.starts or 1, base.blocks or 1) * sums_bytes(*shape)
        iterations = base.max_iter if base.accelerate else 0
        return Work(8 * self.n_rows * p, results, em_bytes(shape, iterations))


def order_request(order: Order) -> FitRequest:
    # The partition is as long as the data, so it travels with the rows.
    base = replace(order.search.base, init_labels=None, contained=())
    fields: codec.Fields = {
        "header": {"protocol": PROTOCOL, "fit_id": order.fit_id},
        "columns": order.columns,
        "n_rows": order.n_rows,
        "search": codec.to_fields(replace(order.search, base=base)),
    }
    return FitRequest(order=coordinator_pb2.Order(**fields))


def chunk_requests(data: Block, init_labels: Integers | None) -> Iterator[FitRequest]:
    size = max(1, _CHUNK_BYTES // (8 * (data.rows.shape[1] + _EXTRA_COLUMNS)))
    for start in range(0, len(data), size):
        rows = slice(start, start + size)
        fields: codec.Fields = {"block": codec.block_to_proto(data.take(rows))}
        if init_labels is not None:
            fields["init_labels"] = codec.to_fields(init_labels[rows], Integers)
        yield FitRequest(chunk=coordinator_pb2.Chunk(**fields))


def read_order(request: FitRequest | None, max_upload_bytes: int) -> Order:
    """All that can be refused without the rows is refused here, before any wait."""
    if request is None or not request.HasField("order"):
        raise InputError("the first request is not an order")
    order = request.order
    check_header(order.header)
    p = len(order.columns)
    check_within("the number of columns", p, 1, limits.MAX_COLUMNS)
    check_within("the longest name", max(map(len, order.columns)), 0, limits.MAX_NAME_LENGTH)
    check_within("the number of rows", order.n_rows, 1, limits.MAX_ROW_NUMBER)
    if (size := 8 * order.n_rows * p) > max_upload_bytes:
        raise InputError(
            f"the rows take {size / limits.MIB:,.1f} MiB, and its --max-upload-mib is "
            f"{max_upload_bytes // limits.MIB:,}"
        )
    # Building a Search builds every candidate, so they are counted first.
    lists = order.search
    count = max(1, len(lists.components)) * len(lists.families) * len(lists.covariances)
    check_within("the number of candidates", count, 1, limits.MAX_CANDIDATES)
    search = codec.from_proto(Search, lists)
    _check_search(search, p)
    return Order(order.header.fit_id, tuple(order.columns), order.n_rows, search)


def read_rows(order: Order, requests: Iterator[FitRequest]) -> tuple[Block, Search]:
    """The data, and the order's search with any partition that came with it."""
    least_g = min(order.search.components, default=order.search.base.g)
    wholes: dict[str, NDArray[Any]] = {}
    first_row = done = 0
    while done < order.n_rows:
        request = next(requests, None)
        if request is None or not request.HasField("chunk"):
            raise InputError(f"the rows end after {done} of {order.n_rows}")
        block = codec.block_from_proto(request.chunk.block)
        check_labels(block, least_g)
        parts = _parts(request.chunk, block, len(order.columns))
        if not done:
            first_row = block.first_row
            for name, part in parts.items():
                wholes[name] = np.empty((order.n_rows, *part.shape[1:]), part.dtype)
        if block.first_row != first_row + done or parts.keys() != wholes.keys():
            raise InputError("a chunk does not follow on from the one before")
        check_within("the number of rows sent", done + len(block), 1, order.n_rows)
        for name, part in parts.items():
            wholes[name][done : done + len(block)] = part
        done += len(block)
    base = replace(order.search.base, init_labels=wholes.pop("init_labels", None))
    return Block(first_row=first_row, **wholes), replace(order.search, base=base)


def _parts(chunk: coordinator_pb2.Chunk, block: Block, p: int) -> dict[str, NDArray[Any]]:
    check_shape("the rows of a chunk", block.rows, (len(block), p))
    parts = {"rows": block.rows, "weights": block.weights, "labels": block.labels}
    if chunk.HasField("init_labels"):
        parts["init_labels"] = partition = codec.from_proto(Integers, chunk.init_labels)
        check_shape("init_labels", partition, (len(block),))
    return {name: part for name, part in parts.items() if part is not None}


def _check_search(search: Search, p: int) -> None:
    base = search.base
    for family in base.family, *search.families:
        if FAMILIES.get(family.name) != family:
            raise InputError(f"{family.name[:40]!r} is not one of the families, as they are known")
    g = max(search.components, default=base.g)
    for name, value, most in (
        ("-g", g, limits.MAX_COMPONENTS),
        ("--starts", base.starts, limits.MAX_STARTS),
        ("--burn-in", base.burn_in, limits.MAX_BURN_IN),
        ("--blocks", base.blocks, limits.MAX_BLOCKS),
    ):
        check_within(name, value or 1, 1, most)
    if base.init is not None:
        _check_start(base.init, p)


def _check_start(start: Mixture, p: int) -> None:
    check_mixture(start, (start.g, p, start.delta.shape[-1]))
    try:
        _ = start.sigma_root
    except DegenerateError as error:
        raise InputError(f"in --init, {error}") from None
