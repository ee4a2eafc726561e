"""pykoop and pykoopman, tuned on validation rollouts. pykoopman's environment runs this file too.

Each library lifts and regresses. Delays and rollouts are done here, on whole batches, because the libraries'
own take one episode and one step at a time. A stretch is an array (W, samples, n + m) of states and inputs.
"""

from collections.abc import Callable, Iterator

import numpy as np

MOST_FEATURES = 450
DELAYS = (0, 1, 2, 5, 10, 20, 40, 64)
Features = Callable[[np.ndarray], np.ndarray]
Regression = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From features (N, P), those without the present input first, and their next values (N, p), to (P, p)."""


class Candidate:
    """A lift of the last `delays` + 1 samples, which starts with the present state."""

    def __init__(self, name: str, delays: int, lift: Features, n: int, rows: np.ndarray) -> None:
        probe = np.random.default_rng(0).normal(size=(3, delays + 1, rows.shape[1]))
        other = probe.copy()
        other[:, -1, n:] += 1
        forced = np.abs(lift(probe) - lift(other)).max(0) > 1e-12
        self.name, self.delays, self.n, self.size = (
            f"{name}, {delays} delays",
            delays,
            n,
            int((~forced).sum()),
        )
        self._lift, self._order = lift, np.argsort(forced, kind="stable")
        values = self.features(probe)
        self._state = [int(np.abs(values - probe[:, -1, k, None]).sum(0).argmin()) for k in range(n)]

    def features(self, stretches: np.ndarray) -> np.ndarray:
        return self._lift(stretches[:, -self.delays - 1 :])[:, self._order]

    def pairs(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From episodes that rows of NaN keep apart."""
        stretches = np.lib.stride_tricks.sliding_window_view(rows, self.delays + 2, 0).swapaxes(1, 2)
        stretches = stretches[np.isfinite(stretches).all((1, 2))]
        return self.features(stretches[:, :-1]), self.features(stretches[:, 1:])[:, : self.size]

    def forecast(self, K: np.ndarray, windows: np.ndarray, horizon: int, relift: bool) -> np.ndarray:
        path, z = windows.copy(), None
        for k in range(path.shape[1] - horizon, path.shape[1]):
            features = self.features(path[:, :k])
            if z is not None and not relift:
                features[:, : self.size] = z
            z = (features @ K).clip(-1e6, 1e6)
            path[:, k, : self.n] = z[:, self._state]
        return path[:, -horizon:, : self.n]


def tuned(
    lifts: Callable[[np.ndarray, int], Iterator[tuple[str, int, Features]]],
    regressions: dict[str, Regression],
    train: np.ndarray,
    validation: np.ndarray,
    checks: np.ndarray,
    tests: np.ndarray,
    sizes: np.ndarray,
) -> dict[str, np.ndarray]:
    """The test forecasts of the candidate of least RMS error on `checks`, refitted with `validation`."""
    (n, horizon), mean, scale = sizes, np.nanmean(train, 0), np.nanstd(train, 0)
    train, validation, checks, tests = ((rows - mean) / scale for rows in (train, validation, checks, tests))
    moved, trials = (checks[:, -horizon:, :n] - checks[:, -horizon - 1, None, :n]) ** 2, []
    for name, delays, lift in lifts(train[np.isfinite(train).all(1)], n):
        candidate = Candidate(name, delays, lift, n, train)
        if candidate.features(checks[:1, :-horizon]).shape[1] <= MOST_FEATURES:
            pairs = candidate.pairs(train)
            for method, regress in regressions.items():
                K = regress(*pairs)
                for relift in (True, False):
                    errors = (candidate.forecast(K, checks, horizon, relift) - checks[:, -horizon:, :n]) ** 2
                    trials.append(
                        ((errors.mean((0, 1)) / moved.mean((0, 1))).sum(), candidate, method, relift)
                    )
    _, best, method, relift = min(trials, key=lambda trial: trial[0])
    K = regressions[method](*best.pairs(np.vstack([train, validation])))
    choice = f"{best.name}, {method}, {'re-lifted' if relift else 'lifted once'}; best of {len(trials)}"
    return {"x": best.forecast(K, tests, horizon, relift) * scale[:n] + mean[:n], "choice": np.array(choice)}


def _each(transform: Features, columns: slice) -> Features:
    """Lift every sample, and then delay."""

    def lift(stretches: np.ndarray) -> np.ndarray:
        lifted = transform(stretches[..., columns].reshape(-1, stretches[..., columns].shape[-1]))
        rest = stretches[..., columns.stop :].reshape(len(stretches), -1)
        return np.c_[lifted.reshape(len(stretches), -1), rest, np.ones(len(stretches))]

    return lift


def _together(transform: Features, count: int, linear: int) -> Features:
    """Delay, and then lift the first `count` numbers of the latest samples, beside a longer linear past."""

    def lift(stretches: np.ndarray) -> np.ndarray:
        flat = stretches[:, -linear - 1 :].reshape(len(stretches), -1)
        width = stretches.shape[-1]
        recent = flat[:, -(count + (-count % width)) :][:, :count]
        return np.c_[flat, transform(recent)[:, count:], np.ones(len(flat))]

    return lift


def _recent(rows: np.ndarray, samples: int, count: int) -> np.ndarray:
    stretches = np.lib.stride_tricks.sliding_window_view(rows, samples, 0).swapaxes(1, 2)[::10]
    return stretches.reshape(len(stretches), -1)[:, :count]


def pykoop_side(**data: np.ndarray) -> dict[str, np.ndarray]:
    import pykoop

    def lifts(rows: np.ndarray, _n: int) -> Iterator[tuple[str, int, Features]]:
        for degree in (1, 2, 3):
            lifting = pykoop.PolynomialLiftingFn(order=degree).fit(rows)
            for delays in DELAYS:
                yield (
                    f"degree {degree} of each sample",
                    delays,
                    _each(lifting.transform, slice(rows.shape[1])),
                )
        for samples in (1, 2, 3):
            recent = _recent(rows, samples, count := samples * rows.shape[1])
            kernel = pykoop.RandomFourierKernelApprox(n_components=100, shape=0.5 / count, random_state=0)
            centres = pykoop.QmcCenters(n_centers=100, random_state=0)
            for name, lifting in {
                "degree 2": pykoop.PolynomialLiftingFn(order=2),
                "degree 3": pykoop.PolynomialLiftingFn(order=3),
                "thin-plate": pykoop.RbfLiftingFn("thin_plate", centres),
                "Fourier": pykoop.KernelApproxLiftingFn(kernel),
            }.items():
                for delays in (samples - 1, 20):
                    yield (
                        f"{name} of {samples} samples",
                        delays,
                        _together(lifting.fit(recent).transform, count, delays),
                    )

    def regression(alpha: float) -> Regression:
        return lambda now, later: (
            pykoop.Edmd(alpha).fit(now, later, n_inputs=now.shape[1] - later.shape[1]).coef_
        )

    with pykoop.config_context(skip_validation=True):
        return tuned(lifts, {f"alpha {alpha:g}": regression(alpha) for alpha in (1e-6, 1e-2, 1, 100)}, **data)


def pykoopman_side(**data: np.ndarray) -> dict[str, np.ndarray]:
    import pykoopman
    from pykoopman import observables

    def lifts(rows: np.ndarray, n: int) -> Iterator[tuple[str, int, Features]]:
        """Its observables read no present input."""
        for degree in (1, 2, 3):
            lifting = observables.Polynomial(degree, include_bias=False).fit(rows[:, :n])
            for delays in DELAYS:
                yield f"degree {degree} of each state", delays, _each(lifting.transform, slice(n))
        for samples in (1, 2, 3):
            recent = _recent(rows, samples, count := (samples - 1) * rows.shape[1] + n)
            centres = recent[np.random.default_rng(0).choice(len(recent), 100, replace=False)].T
            for name, lifting in {
                "degree 2": observables.Polynomial(2, include_bias=False),
                "degree 3": observables.Polynomial(3, include_bias=False),
                "thin-plate": observables.RadialBasisFunction("thinplate", 100, centres),
                "Fourier": observables.RandomFourierFeatures(gamma=0.5 / count, D=100, random_state=0),
            }.items():
                for delays in (samples - 1, 20):
                    yield (
                        f"{name} of {samples} samples",
                        delays,
                        _together(lifting.fit(recent).transform, count, delays),
                    )

    def regression(now: np.ndarray, later: np.ndarray) -> np.ndarray:
        size = later.shape[1]
        return pykoopman.regression.EDMDc().fit(now[:, :size], later, now[:, size:], 1.0).coef_.T

    return tuned(lifts, {"EDMDc": regression}, **data)
