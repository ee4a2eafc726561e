"""Regression on as few terms as the data demands."""

import torch
from torch import Tensor

_WORTH = 0.9  # a term stays if it brings the squared error below this share of what is left without it
_EXACT = 1e-12
_MOST = 40


def few_terms(regressors: Tensor, targets: Tensor) -> Tensor:
    """Weights (targets, regressors) by stepwise least squares. The first regressor is always kept."""
    gram = regressors.T @ regressors
    gram = gram + _EXACT * gram.diagonal().mean() * torch.eye(len(gram)).to(gram)
    return torch.stack([_stepwise(gram, regressors.T @ y, float(y @ y)) for y in targets.T])


def _stepwise(gram: Tensor, moment: Tensor, energy: float) -> Tensor:
    def solved(terms: list[int]) -> Tensor:
        return torch.linalg.solve(gram[terms][:, terms], moment[terms])

    def error(terms: list[int]) -> float:
        return max(energy - float(moment[terms] @ solved(terms)), _EXACT * energy)

    terms = [0]
    while len(terms) < min(len(gram), _MOST):
        more = min(([*terms, term] for term in range(len(gram)) if term not in terms), key=error)
        if not error(more) < _WORTH * error(terms):
            break
        terms = more
    while len(terms) > 1:  # an early choice may have been a stand-in for later ones
        fewer = min(([other for other in terms if other != term] for term in terms[1:]), key=error)
        if error(terms) < _WORTH * error(fewer):
            break
        terms = fewer
    return torch.zeros_like(moment).index_put((torch.tensor(terms),), solved(terms))
