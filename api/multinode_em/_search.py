"""From an estimator's parameters to the engine's Search."""

from typing import TYPE_CHECKING

from em_coordinator.data import Classes
from em_coordinator.fitting.options import FitOptions, Split, Stop
from em_coordinator.fitting.search import Criterion, Search
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Covariance, Parameter, family_named
from em_shared.mixture import Mixture
from multinode_em._values import listed, member, optional_whole, real, seed_of, whole

if TYPE_CHECKING:
    from multinode_em._estimator import FiniteMixture

_INIT_PARAMS = None, "kmeans", "k-means++", "random", "random_from_data"


def search_of(
    settings: "FiniteMixture",
    start: Mixture | None,
    labels: Classes | None,
    partition: Classes | None,
    fixing: bool = True,
) -> Search:
    """`fixing` is false while the start that `fixed` refers to is still being made."""
    components = _components(settings.n_components, start, labels, partition)
    families = tuple(dict.fromkeys(family_named(str(name)) for name in listed(settings.family)))
    forms = [member("covariance_type", f, Covariance) for f in listed(settings.covariance_type)]
    if not families or not forms:
        raise InputError("family or covariance_type is an empty list. Name at least one of each.")
    if settings.init_params not in _INIT_PARAMS:
        raise InputError(f"init_params is {settings.init_params!r}. Choose from: {_INIT_PARAMS}.")
    if settings.accelerate not in (True, False):
        raise InputError(f"accelerate is {settings.accelerate!r}. Give True or False.")
    fixed = frozenset(member("fixed", name, Parameter) for name in listed(settings.fixed))
    base = FitOptions(
        g=min(components, default=1),
        # Any family would do, but each candidate is checked against its own.
        family=FAMILIES["cfust"] if len(families) > 1 else families[0],
        q=optional_whole("skew_rank", settings.skew_rank, 0),
        fixed=fixed if fixing else frozenset(),
        nu=None if settings.nu is None else real("nu", settings.nu, 1e-3),
        init=start,
        init_labels=None if partition is None else partition.codes,
        starts=optional_whole("n_init", settings.n_init, 1),
        burn_in=optional_whole("burn_in", settings.burn_in, 0),
        seed=FitOptions.seed if settings.random_state is None else seed_of(settings.random_state),
        max_iter=whole("max_iter", settings.max_iter, 0),
        tol=real("tol", settings.tol, 0),
        stop=member("stop", settings.stop, Stop),
        accelerate=bool(settings.accelerate),
        points=optional_whole("n_points", settings.n_points, 1),
        blocks=optional_whole("n_blocks", settings.n_blocks, 1),
        split=member("split", settings.split, Split),
    )
    criterion = member("criterion", settings.criterion, Criterion)
    return Search(base, components, families, tuple(dict.fromkeys(forms)), criterion)


def _components(
    asked: object, start: Mixture | None, labels: Classes | None, partition: Classes | None
) -> tuple[int, ...]:
    """Empty for a search upward."""
    if asked is None:
        classes = partition or labels
        found = [start.g] if start else [len(classes.names)] if classes else []
    elif not (found := sorted({whole("n_components", g, 1) for g in listed(asked)})):
        raise InputError("n_components is empty. Give a number, several, or None to search.")
    if labels is not None and len(labels.names) > found[0]:
        raise InputError(
            f"labels has {len(labels.names)} classes, but n_components is {found[0]}. "
            "Raise n_components, or set it to None."
        )
    return tuple(found)
