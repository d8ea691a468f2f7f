"""The tree over a mixture's components, and its cut into clusters."""

from dataclasses import dataclass, replace

import numpy as np

from em_shared.arrays import Array, Integers
from em_shared.errors import InputError
from em_shared.messages import Message

_ALTERNATIVES = 3
_LEAST_GAP = 0.25  # in the log of the height


@dataclass(frozen=True, eq=False)
class Tree:
    # (g - 1, 4) in SciPy's form: the two nodes that each merge joins, its height, and the number
    # of components under it. Merge i makes node g + i.
    linkage: Array
    count: int  # of the clusters at the cut
    suggested: int  # of the groups that clear valleys keep apart
    reasons: tuple[str, ...] = ()  # why the mixture is as it is, in sentences

    @property
    def g(self) -> int:
        return len(self.linkage) + 1

    def recut(self, count: int) -> "Tree":
        if count < 1:
            raise InputError(Message("{clusters} is {}. Give a number from 1.", count))
        if count > self.g:
            text = (
                "{clusters} is {}, but the model's components make from 1 to {} clusters. For "
                "more, cluster the data again with that {clusters}."
            )
            raise InputError(Message(text, count, self.g))
        return replace(self, count=count)

    def clusters(self, weights: Array) -> Integers:
        """(g,) each component's cluster. They count from 0, by falling weight."""
        nodes = np.unique(self.tops, return_inverse=True)[1]
        order = np.argsort(-np.bincount(nodes, weights), kind="stable")
        return np.asarray(np.argsort(order)[nodes])

    @property
    def tops(self) -> Integers:
        """(g,) the highest node above each component that lies below the cut."""
        nodes = np.arange(self.g)
        for step, (left, right) in enumerate(self.linkage[: self.g - self.count, :2].tolist()):
            nodes[(nodes == left) | (nodes == right)] = self.g + step
        return nodes

    @property
    def alternatives(self) -> list[int]:
        """Other numbers of clusters, at which the tree has its longest gaps.

        Far beyond the valleys, a gap says more of the components than of the data.
        """
        heights = np.log(self.linkage[::-1, 2])
        gaps = {k: heights[k - 2] - heights[k - 1] for k in range(2, self.g)}
        counts = [k for k in gaps if k < 2 * self.suggested and gaps[k] > _LEAST_GAP]
        best = [self.suggested, *sorted(counts, key=lambda k: -gaps[k])]
        return sorted([k for k in dict.fromkeys(best) if k != self.count][:_ALTERNATIVES])
