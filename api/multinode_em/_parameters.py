"""The estimator's parameters, and what they ask of the engine."""

import math
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from em_coordinator.data.dataset import Missing
from em_coordinator.data.rows import Rows
from em_coordinator.engine.fit import Remote
from em_coordinator.engine.guess import Guess
from em_coordinator.executors.base import Executor
from em_coordinator.executors.choice import open_executor
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.settings import USUAL_PRIOR, Criterion, Settings, Split, Stop
from em_coordinator.model.file import read_model
from em_coordinator.model.model import Model
from em_shared.arrays import numbers
from em_shared.errors import InputError
from em_shared.families import Parameter, family_named
from em_shared.forms import forms_named
from em_shared.machine import usable_cores
from em_shared.wire.credentials import Credentials
from multinode_em._values import (
    FileName,
    Seed,
    as_list,
    member,
    optional_whole,
    real,
    seed_of,
    whole,
)

_INIT_PARAMS = None, "kmeans", "k-means++", "random", "random_from_data"
_STAGES = {
    "compile": "Loading the kernels (the first time compiles them)",
    "start": "Racing the starts",
    "em": "Fitting",
    "evaluate": "Evaluating the fit precisely",
    "align": "Aligning the sample",
    "samples": "Fitting the sample",
}


class Parameters:
    """As scikit-learn wants, they are stored as given, and checked only by `fit`."""

    def __init__(
        self,
        n_components: int | Iterable[int] | None = 1,
        *,
        family: str | Iterable[str] = "cfust",
        covariance_type: str | Iterable[str] = "full",
        skew_rank: int | Iterable[int] | str | None = None,
        criterion: str = "bic",
        nu: float | None = None,
        fixed: str | Iterable[str] = (),
        missing: str = "use",
        reg_covar: float | None = None,
        prior: bool | float | None = None,
        init: Any = None,
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        warm_start: bool = False,
        n_init: int | None = None,
        burn_in: int | None = None,
        init_params: str | None = None,
        random_state: Seed = None,
        max_iter: int = Settings.max_iter,
        tol: float = Settings.tol,
        stop: str = "aitken",
        accelerate: bool = True,
        n_points: int | None = None,
        n_blocks: int | None = None,
        split: str = "rows",
        n_jobs: int | None = None,
        workers: str | Iterable[str] | None = None,
        coordinator: str | None = None,
        wait_seconds: float = 30.0,
        token_file: FileName | None = None,
        tls_cert: FileName | None = None,
        tls_key: FileName | None = None,
        tls_ca: FileName | None = None,
        verbose: int = 0,
        verbose_interval: int = 10,
    ) -> None:
        self.n_components = n_components
        self.family = family
        self.covariance_type = covariance_type
        self.skew_rank = skew_rank
        self.criterion = criterion
        self.nu = nu
        self.fixed = fixed
        self.missing = missing
        self.reg_covar = reg_covar
        self.prior = prior
        self.init = init
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.warm_start = warm_start
        self.n_init = n_init
        self.burn_in = burn_in
        self.init_params = init_params
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.stop = stop
        self.accelerate = accelerate
        self.n_points = n_points
        self.n_blocks = n_blocks
        self.split = split
        self.n_jobs = n_jobs
        self.workers = workers
        self.coordinator = coordinator
        self.wait_seconds = wait_seconds
        self.token_file = token_file
        self.tls_cert = tls_cert
        self.tls_key = tls_key
        self.tls_ca = tls_ca
        self.verbose = verbose
        self.verbose_interval = verbose_interval

    @property
    def _missing(self) -> Missing:
        return member("missing", self.missing, Missing)


def settings_of(given: Parameters) -> Settings:
    rises = isinstance(given.skew_rank, str) and given.skew_rank == "auto"
    if given.init_params not in _INIT_PARAMS:
        raise InputError(f"init_params is {given.init_params!r}. Choose from: {_INIT_PARAMS}.")
    if given.accelerate not in (True, False):
        raise InputError(f"accelerate is {given.accelerate!r}. Give True or False.")
    return Settings(
        components=_counts("n_components", given.n_components, 1),
        families=tuple(dict.fromkeys(family_named(str(name)) for name in as_list(given.family))),
        forms=forms_named(map(str, as_list(given.covariance_type))),
        criterion=member("criterion", given.criterion, Criterion),
        skew_ranks=() if rises else _counts("skew_rank", given.skew_rank, 0),
        q_rises=rises,
        nu=None if given.nu is None else real("nu", given.nu, 1e-3),
        fixed=frozenset(member("fixed", name, Parameter) for name in as_list(given.fixed)),
        ridge=_ridge_of(given.reg_covar),
        prior=_prior_of(given.prior),
        starts=optional_whole("n_init", given.n_init, 1),
        burn_in=optional_whole("burn_in", given.burn_in, 0),
        seed=fit_seed_of(given),
        max_iter=whole("max_iter", given.max_iter, 0),
        tol=real("tol", given.tol, 0),
        stop=member("stop", given.stop, Stop),
        accelerate=bool(given.accelerate),
        points=optional_whole("n_points", given.n_points, 1),
        blocks=optional_whole("n_blocks", given.n_blocks, 1),
        split=member("split", given.split, Split),
    )


def fit_seed_of(given: Parameters) -> int:
    return Settings.seed if given.random_state is None else seed_of(given.random_state)


def _counts(name: str, value: object, least: int) -> tuple[int, ...]:
    if value is None:
        return ()
    if not (counts := {whole(name, each, least) for each in as_list(value)}):
        raise InputError(f"{name} is empty. Give a number, several, or None.")
    return tuple(sorted(counts))


def _ridge_of(reg_covar: object) -> tuple[float, ...]:
    ridge = 0 if reg_covar is None else real("reg_covar", reg_covar, 0)
    return (ridge,) if ridge else ()


def _prior_of(prior: object) -> float:
    if prior is None or isinstance(prior, bool | np.bool_):
        return USUAL_PRIOR if prior else 0.0
    if math.isinf(rows := real("prior", prior, 0)):
        raise InputError("prior is inf. Give a number of rows, or covariance_type='tied'.")
    return rows


def start_of(given: Parameters, last: Model | None) -> Model | Guess | None:
    """`last` is the estimator's model, if it goes on from that."""
    if last is not None:
        lists = given.n_components, given.family, given.skew_rank, given.covariance_type
        if any(len(as_list(each)) > 1 for each in lists):
            raise InputError(
                "warm_start goes on with one model. Give one n_components, family, skew_rank and "
                "covariance_type, such as those that were chosen."
            )
        return last
    if isinstance(given.init, str) or hasattr(given.init, "__fspath__"):
        return read_model(given.init)
    if given.init is not None:
        # NotFittedError is an AttributeError too.
        if not isinstance(model := getattr(given.init, "_model", None), Model):
            raise InputError(
                "init is neither a fitted FiniteMixture nor the path of a model.json. `clone` "
                "undoes a fit, so in a search or a pipeline give the path, or "
                "FrozenEstimator(model)."
            )
        return model
    parts = {
        "weights_init": given.weights_init,
        "means_init": given.means_init,
        "precisions_init": given.precisions_init,
    }
    arrays = [None if part is None else numbers(name, part) for name, part in parts.items()]
    return None if all(each is None for each in arrays) else Guess(*arrays)


@contextmanager
def place_of(given: Parameters, rows: Rows) -> Iterator[Executor | Remote]:
    workers = [] if given.workers is None else [str(w) for w in as_list(given.workers)]
    address, wait = given.coordinator, real("wait_seconds", given.wait_seconds, 0)
    if workers and address is not None:
        raise InputError("workers and coordinator each say where to fit. Keep one of them.")
    credentials = Credentials()
    if workers or address is not None:
        credentials = Credentials.load(
            given.token_file, given.tls_cert, given.tls_key, given.tls_ca
        )
    if address is not None:
        from em_coordinator.service.client import ServiceClient

        yield ServiceClient(address, credentials, wait)
        return
    with open_executor(workers, threads_of(given.n_jobs), credentials, wait, rows) as executor:
        yield executor


def threads_of(n_jobs: object) -> int | None:
    """As in scikit-learn, -1 is every core and -2 all but one. So is None here."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, Integral) or int(n_jobs) == 0:
        raise InputError(f"n_jobs is {n_jobs!r}. Give a number of threads, or None for all cores.")
    return int(n_jobs) if int(n_jobs) > 0 else max(usable_cores() + 1 + int(n_jobs), 1)


def watcher_of(given: Parameters) -> Watcher | None:
    """Plain lines on standard output, which suit a notebook, a terminal and a log alike."""
    interval = whole("verbose_interval", given.verbose_interval, 1)
    if not given.verbose:
        return None
    lock, shown = threading.Lock(), dict[str, tuple[str, int]]()

    def watch(progress: Progress) -> None:
        # A coordinator service sends only some iterations, and may send one twice.
        milestone = progress.stage, progress.iteration // interval
        text = _STAGES.get(progress.stage, progress.stage)
        if progress.log_likelihood is not None:
            text = f"  iteration {progress.iteration}: log-likelihood {progress.log_likelihood:.3f}"
        with lock:
            if shown.get(progress.candidate) != milestone:
                shown[progress.candidate] = milestone
                print(f"{progress.candidate}: {text}" if progress.candidate else text, flush=True)

    return watch
