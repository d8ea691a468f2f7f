"""The requests of a fit: how the client writes them, and how the service reads and checks them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows
from em_coordinator.fitting.settings import Criterion, Settings, Split, Stop
from em_shared.arrays import Integers
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import FAMILIES
from em_shared.forms import FULL
from em_shared.messages import Message, Setting
from em_shared.mixture import MAX_COMPACT_COLUMNS, WIDEST_EXPANDED, Mixture
from em_shared.wire import codec, limits
from em_shared.wire.memory import Work, em_bytes, sums_bytes
from em_shared.wire.rpcs import NEWEST_PROTOCOL, PROTOCOL, check_header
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
    settings: Settings
    takes_compact: bool = True  # whether the client can read a compact sigma

    def least_work(self) -> Work:
        """What the largest listed model takes, whatever its rows turn out to be."""
        settings, p = self.settings, len(self.columns)
        specs = settings.specs(max(settings.components, default=settings.upward_from), p)
        largest = max(specs, key=lambda spec: sums_bytes(spec.shape, spec.is_compact))
        shape, compact = largest.shape, largest.is_compact and self.takes_compact
        candidates = len(specs) * max(1, len(settings.components))
        results = max(candidates, settings.starts or 1, settings.blocks or 1)
        iterations = settings.max_iter if settings.accelerate else 0
        kept, each = results * sums_bytes(shape, compact), em_bytes(shape, iterations, compact)
        return Work(8 * self.n_rows * p, kept, each)


# The fields of the message FitOptions, with the attributes of Settings that they carry.
_OPTIONS = (
    ("fixed", "fixed", codec.PARAMETERS),
    ("nu", "nu", codec.FLOAT.optional),
    ("init", "init", codec.MIXTURE.optional),
    ("starts", "starts", codec.INT.optional),
    ("burn_in", "burn_in", codec.INT.optional),
    ("seed", "seed", codec.INT),
    ("max_iter", "max_iter", codec.INT),
    ("tol", "tol", codec.FLOAT),
    ("stop", "stop", codec.choice(Stop)),
    ("accelerate", "accelerate", codec.BOOL),
    ("points", "points", codec.INT.optional),
    ("blocks", "blocks", codec.INT.optional),
    ("split", "split", codec.choice(Split)),
    ("ridge", "ridge", codec.repeated(codec.FLOAT)),
    ("prior", "prior", codec.FLOAT),
)
# The same for the lists of the message Search.
_LISTS = (
    ("components", "components", codec.repeated(codec.INT)),
    ("families", "families", codec.repeated(codec.FAMILY)),
    ("covariances", "forms", codec.repeated(codec.FORM)),
    ("criterion", "criterion", codec.choice(Criterion)),
    ("skew_ranks", "skew_ranks", codec.repeated(codec.INT)),
    ("q_rises", "q_rises", codec.BOOL),
)


def order_request(order: Order) -> FitRequest:
    settings = order.settings
    if settings.init is not None and settings.init.p <= WIDEST_EXPANDED:  # for a released service
        settings = replace(settings, init=settings.init.expanded())
    # A released service wants a whole candidate here, though it takes these from the lists.
    family = settings.families[0] if len(settings.families) == 1 else FAMILIES["cfust"]
    first = {"g": settings.least_g, "family": codec.to_fields(family), "covariance": str(FULL)}
    is_new = settings.ridge or settings.prior or settings.searches_q
    if len(settings.skew_ranks) == 1:
        first["q"], settings = settings.skew_ranks[0], replace(settings, skew_ranks=())
    fields: codec.Fields = {
        "header": {"protocol": NEWEST_PROTOCOL if is_new else PROTOCOL, "fit_id": order.fit_id},
        "columns": order.columns,
        "n_rows": order.n_rows,
        "takes_compact": order.takes_compact,
        "search": codec.written(settings, _LISTS)
        | {"base": codec.written(settings, _OPTIONS) | first},
    }
    return FitRequest(order=coordinator_pb2.Order(**fields))


def chunk_requests(data: Block, init_labels: Integers | None) -> Iterator[FitRequest]:
    size = max(1, _CHUNK_BYTES // (8 * (data.rows.shape[1] + _EXTRA_COLUMNS)))
    for start in range(0, len(data), size):
        rows = slice(start, start + size)
        fields: codec.Fields = {"block": codec.block_to_proto(data.take(rows))}
        if init_labels is not None:
            fields["init_labels"] = codec.INTEGERS.write(init_labels[rows])
        yield FitRequest(chunk=coordinator_pb2.Chunk(**fields))


def read_order(request: FitRequest | None, max_upload_bytes: int) -> Order:
    """All that can be refused without the rows is refused here, before any wait."""
    if request is None or not request.HasField("order"):
        raise InputError("the first request is not an order")
    order = request.order
    check_header(order.header)
    p = len(order.columns)
    check_within("the number of columns", p, 1, MAX_COMPACT_COLUMNS)
    check_within("the longest name", max(map(len, order.columns)), 0, limits.MAX_NAME_LENGTH)
    check_within("the number of rows", order.n_rows, 1, limits.MAX_ROW_NUMBER)
    if (size := 8 * order.n_rows * p) > max_upload_bytes:
        text = "the rows take {:,.1f} MiB, and its {max_upload_mib} is {:,}"
        raise InputError(Message(text, size / limits.MIB, max_upload_bytes // limits.MIB))
    lists = order.search
    count = max(1, len(lists.components)) * len(lists.families) * len(lists.covariances)
    count *= max(1, len(lists.skew_ranks))
    check_within("the number of candidates", count, 1, limits.MAX_CANDIDATES)
    asked = codec.read(lists, _LISTS) | codec.read(lists.base, _OPTIONS)
    if lists.base.HasField("q"):
        asked["skew_ranks"] = (lists.base.q,)
    settings = Settings(upward_from=lists.base.g, **asked)
    _check_settings(settings, p)
    return Order(
        order.header.fit_id, tuple(order.columns), order.n_rows, settings, order.takes_compact
    )


def read_rows(order: Order, requests: Iterator[FitRequest]) -> Dataset:
    wholes: dict[str, NDArray[Any]] = {}
    first_row = done = 0
    while done < order.n_rows:
        request = next(requests, None)
        if request is None or not request.HasField("chunk"):
            raise InputError(f"the rows end after {done} of {order.n_rows}")
        block = codec.block_from_proto(request.chunk.block)
        check_labels(block, order.settings.least_g)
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
    first_clusters = wholes.pop("init_labels", None)
    block = Block(first_row=first_row, **wholes)
    partition = None if first_clusters is None else HeldRows(replace(block, labels=first_clusters))
    return Dataset(order.columns, HeldRows(block), partition)


def _parts(chunk: coordinator_pb2.Chunk, block: Block, p: int) -> dict[str, NDArray[Any]]:
    check_shape("the rows of a chunk", block.rows, (len(block), p))
    parts = {"rows": block.rows, "weights": block.weights, "labels": block.labels}
    if chunk.HasField("init_labels"):
        parts["init_labels"] = partition = codec.INTEGERS.read(chunk.init_labels, codec.NO_BLOCKS)
        check_shape("init_labels", partition, (len(block),))
        if partition.max() >= limits.MAX_COMPONENTS:  # They are counted in an array that long.
            raise InputError(f"init_labels name more than {limits.MAX_COMPONENTS} components")
    return {name: part for name, part in parts.items() if part is not None}


def _check_settings(settings: Settings, p: int) -> None:
    for family in settings.families:
        if FAMILIES.get(family.name) != family:
            raise InputError(f"{family.name[:40]!r} is not one of the families, as they are known")
    g = max(settings.components, default=settings.upward_from)
    for setting, value, most in (
        (Setting.COMPONENTS, g, limits.MAX_COMPONENTS),
        (Setting.STARTS, settings.starts, limits.MAX_STARTS),
        (Setting.BURN_IN, settings.burn_in, limits.MAX_BURN_IN),
        (Setting.BLOCKS, settings.blocks, limits.MAX_BLOCKS),
    ):
        check_within(setting, value or 1, 1, most)
    if settings.init is not None:
        _check_start(settings.init, p)
    settings.check_start()


def _check_start(start: Mixture, p: int) -> None:
    check_mixture(start, (start.g, p, start.delta.shape[-1]))
    if not start.is_definite:
        raise InputError(Message("in {init}, a scale matrix is not positive definite"))
