"""The `cluster` command."""

from dataclasses import dataclass
from typing import Annotated

from em_coordinator.cli.fit_options import ColumnOptions, parse_counts, parse_skew_rank
from em_coordinator.cli.options import DataOptions, LogOptions, comma_list, option
from em_coordinator.cli.place import PlaceOptions
from em_coordinator.cli.run import Data, RunOptions, chosen_example, request_of, run
from em_coordinator.data.dataset import Dataset
from em_coordinator.engine import cluster as engine
from em_coordinator.engine.fit import Fitted, Remote
from em_coordinator.engine.plans import ClusterSettings
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.fit import Watcher
from em_coordinator.fitting.settings import USUAL_PRIOR, Criterion, Settings
from em_coordinator.results.checkpoint import Checkpoint
from em_shared.families import family_named
from em_shared.forms import forms_named

_PANEL = "Overriding its choices"


@dataclass(frozen=True)
class ClusterOptions:
    clusters: Annotated[
        int | None,
        option(
            "Clusters", "How many. Default: those that the data shows.", "K", "-k", "--clusters"
        ),
    ] = None
    seed: Annotated[int, option("Clusters", "Fixes all random numbers. Default: 0.", "S")] = 0
    components: Annotated[
        str | None, option(_PANEL, "Of the mixture, as for fit.", "G", "-g", "--components")
    ] = None
    family: Annotated[str | None, option(_PANEL, "As for fit. Default: normal.", "NAME")] = None
    skew_rank: Annotated[str | None, option(_PANEL, "As for fit.", "Q", "-q", "--skew-rank")] = None
    covariance: Annotated[str | None, option(_PANEL, "As for fit.", "FORM")] = None
    criterion: Annotated[Criterion, option(_PANEL, "Default: bic.")] = Criterion.BIC
    nu: Annotated[float | None, option(_PANEL, "Hold nu at this value.", "X", "--nu")] = None
    prior: Annotated[
        float, option(_PANEL, "Its imaginary rows; 0 for none. Default: p + 2.", "[ROWS]")
    ] = USUAL_PRIOR
    ridge: Annotated[float, option(_PANEL, "Add this to the diagonal of each sigma.", "X")] = 0.0
    max_iter: Annotated[
        int | None, option(_PANEL, "Run EM until it converges, or for so many iterations.", "N")
    ] = None

    def settings(self) -> ClusterSettings:
        ranks, rises = parse_skew_rank(self.skew_rank)
        forms = forms_named(comma_list(self.covariance))
        mixture = Settings(
            components=() if self.components is None else parse_counts("-g", self.components),
            families=tuple(map(family_named, comma_list(self.family) or ["normal"])),
            skew_ranks=ranks,
            q_rises=rises,
            criterion=self.criterion,
            nu=self.nu,
            prior=self.prior,
            ridge=(self.ridge,) if self.ridge else (),
            seed=self.seed,
        )
        return ClusterSettings(mixture, self.clusters, forms, self.max_iter)


def cluster(
    data: Data = None,
    *,
    given: RunOptions,
    model: ClusterOptions,
    roles: ColumnOptions,
    reading: DataOptions,
    place: PlaceOptions,
    logs: LogOptions,
) -> None:
    """Find the groups in the data, and how many there are. It needs no option but the file."""
    request = request_of(data, chosen_example(data, given.example, "cluster"), reading, roles)
    wanted = model.settings()

    def work(
        dataset: Dataset, where: Executor | Remote, watch: Watcher, saved: Checkpoint
    ) -> Fitted:
        return engine.cluster(
            dataset, wanted, where, threads=place.threads, watch=watch, journals=saved
        )

    run(request, work, "-clusters", given, place, logs)
