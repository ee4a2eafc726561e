"""An evolution strategy on the unit cube, for a noisy cost with many narrow minima."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

_SMALLEST, _LARGEST = 1e-3, 0.3


def evolve(
    genes: np.ndarray,
    cost: Callable[[np.ndarray], np.ndarray],
    niche: Callable[[np.ndarray], np.ndarray],
    groups: Sequence[int],
    parents: int,
    children: int,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each generation's parents (at most `parents`, d) and their costs, best first, for ever.

    Parents are scored again in each generation and ranked by their mean cost, which averages out the noise.

    Args:
        genes: The first population, shape (N, d).
        cost: From genes (N, d) to costs (N,).
        niche: From genes to whole numbers (N, any). Of those with equal rows, only the best survives.
        groups: The group of each gene. A child changes some groups, each by a step of its own size.
        parents: How many survive.
        children: How many are tried in each generation. Better parents have more.
        rng: The source of randomness.
    """
    totals, trials, group = np.zeros(len(genes)), np.zeros(len(genes)), np.array(groups)
    while True:
        totals, trials = totals + cost(genes), trials + 1
        order = np.argsort(totals / trials, kind="stable")
        best = order[np.sort(np.unique(niche(genes[order]), axis=0, return_index=True)[1])[:parents]]
        genes, totals, trials = genes[best], totals[best], trials[best]
        yield genes, totals / trials
        shape = (children, group.max() + 1)
        changed = rng.random(shape)
        changed = changed <= np.maximum(0.4, changed.min(1, keepdims=True))
        sizes = changed * _SMALLEST * (_LARGEST / _SMALLEST) ** rng.random(shape)
        young = genes[(len(genes) * rng.random(children) ** 2).astype(int)]
        young = (young + sizes[:, group] * rng.standard_normal(young.shape)).clip(0, 1)
        genes = np.concatenate([genes, young])
        totals, trials = np.pad(totals, (0, children)), np.pad(trials, (0, children))
