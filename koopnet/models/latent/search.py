"""The search for the system that simulates best: simple ones first, and losers dropped early."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from koopnet.models.latent import structures
from koopnet.models.latent.candidates import EXACT, FEW_ROWS, MANY_ROWS, ORDERS, Candidate, Workbench
from koopnet.models.latent.lags import LagRegression
from koopnet.models.latent.system import LatentSystem

_WORTH = 0.97  # a larger system must bring the error below this share of a smaller one's
_WORTH_WITH_INTEGRATORS = 0.5
"""Only feedback keeps an integrator in bounds. Spare states can learn the controller, which validates too."""
_FEW_UNITS = 4
_ALL_ROWS = 160_000
_MOST_MEMBERS = 6
_FRAGILE = 4.0  # the handicap of a system that blows up under slightly different inputs
_HANDICAPS = {"lti": 1.0, "bilinear": 1.03, "lags": 1.05, "polynomial": 1.05, "nn": 1.25}
"""Validation cannot show how a system extrapolates. Tanh units do that worst, so they must win clearly."""


class Finalist(NamedTuple):
    """The best system of one family.

    Attributes:
        validated: As fitted to the training records alone.
        error: The RMS error of that over the whole validation records.
        final: After further training on both sets.
    """

    validated: LatentSystem
    error: float
    final: LatentSystem


class Search:
    """Finds the best system of each family: "lti", "bilinear", "lags", "polynomial" and "nn".

    Args:
        bench: The data.
        budget: About the most work to spend, as `Descent.work` counts it.
        feedthrough: Whether outputs may depend on the inputs of the same instant. None asks the data.
        say: Is told of each stage.

    Attributes:
        tried: The family, size and validation error of each candidate.
    """

    def __init__(
        self, bench: Workbench, budget: float, feedthrough: bool | None, say: Callable[[str], None]
    ) -> None:
        self.bench, self.budget, self.say = bench, budget, say
        self.regression = LagRegression(bench.train, bench.history)
        self.feedthrough = self.regression.has_feedthrough() if feedthrough is None else feedthrough
        self.few, self.many = bench.segments(FEW_ROWS), bench.segments(MANY_ROWS)
        self.limits = bench.saturation_limits()
        self.tried: list[dict[str, Any]] = []
        self._doubt = 0.0

    def run(self) -> tuple[dict[str, Finalist], str]:
        """The finalists by family, and the family that wins."""
        self.say("lags")
        closed_form = self._lags()
        self.say("linear models")
        ladders = self._ladders()
        linear = [_smallest_good(ladder) for ladder in ladders]
        groups = {"lti": [self._lengthened(each.on(self.many).train(5, self.budget / 50)) for each in linear]}
        groups["lti"].sort(key=lambda candidate: candidate.error)
        if groups["lti"][0].error > EXACT:
            self.say("bilinear models")
            groups["bilinear"] = self._bilinear(ladders[int(np.argmin([each.error for each in linear]))])
            self.say("nonlinear models")
            groups |= self._nonlinear(ladders)
        self.say("training on all the data")
        return self._finals({name: group for name, group in groups.items() if group}, closed_form)

    def _note(self, family: str, system: LatentSystem, error: float) -> None:
        sizes = {"order": system.order, "integrators": system.integrators, "features": system.features}
        self.tried.append({"family": family, **sizes, "error": error if error < np.inf else None})

    def _lags(self) -> dict[str, LatentSystem]:
        """The best regression without monomials, and the best of all."""
        best: dict[str, tuple[float, LatentSystem]] = {}
        checks, earlier = (
            self.bench.checks.part(slice(None, None, 1 + self.bench.checks.rows // 8000)),
            np.inf,
        )
        for system in self.regression.systems(self.feedthrough):
            if system.features > 4 and earlier > _WORTH * best.get("lti", (np.inf,))[0]:
                continue  # the first few monomials gained nothing
            earlier = self.bench.error(system, checks)
            self._note("lags", system, earlier)
            for family in ("lags",) if system.features else ("lti", "lags"):
                if family not in best or EXACT < best[family][0] > earlier / _WORTH:
                    best[family] = earlier, system
        return {family: system for family, (_, system) in best.items()}

    def _ladders(self) -> list[list[Candidate]]:
        """Linear systems of rising order: a list without integrators, and one with them if plausible."""
        ladders = []
        for integrate in self.bench.integrator_choices():
            start, ladder = self.bench.linear_start(self.feedthrough, integrate), []
            for order in sorted({min(order, start.ample.order) for order in ORDERS}):
                ladder.append(
                    Candidate(start.system(order), self.bench, self.few).train(10, self.budget / 200)
                )
                self._note("lti", ladder[-1].system, ladder[-1].error)
            ladders.append(ladder)
        errors = [min(each.error for each in ladder) for ladder in ladders]
        return [ladder for ladder, error in zip(ladders, errors, strict=True) if error <= 1.5 * min(errors)]

    def _bilinear(self, ladder: list[Candidate]) -> list[Candidate]:
        found, base = [], _smallest_good(ladder).system
        for extra in (0, base.order, 3 * base.order) if base.inputs else ():
            if (base.order + extra) ** 2 * base.inputs > min(1200, self.bench.rows / 10):
                break
            system = structures.standardised(self._widened(base, extra), self.few)
            found.append(Candidate(structures.with_products(system), self.bench, self.few, bilinear=True))
            self._note("bilinear", found[-1].train(30, self.budget / 40).system, found[-1].error)
        return [self._lengthened(_smallest_good(found))] if found else []

    def _widened(self, system: LatentSystem, extra: int) -> LatentSystem:
        return structures.with_states(system, extra, self.bench.generator) if extra else system

    def _starts(self, ladder: list[Candidate]) -> list[LatentSystem]:
        """The best linear order and its neighbours, since a nonlinearity may hide states or mimic them."""
        at = ladder.index(_smallest_good(ladder))
        lowest = ladder.index(_smallest_good(ladder, 2.5))
        places = dict.fromkeys((at, at + 1, lowest, at - 1, at + 2))
        systems = [ladder[index].system for index in places if lowest <= index < len(ladder)]
        systems += [self._widened(ladder[-1].system, extra) for extra in range(1, at + 4 - len(ladder))]
        return [
            replace(structures.with_gentle_observer(system, self.few), limits=self.limits)
            for system in systems
        ]

    def _nonlinear(self, ladders: list[list[Candidate]]) -> dict[str, list[Candidate]]:
        """Race both families from several starts, and then grow whichever leader may still win."""
        bench, generator = self.bench, self.bench.generator
        ladders = sorted(ladders, key=lambda ladder: min(each.error for each in ladder))
        starts = [system for row in zip_longest(*map(self._starts, ladders)) for system in row if system]
        p = starts[0].outputs
        units = 6 if bench.rows < 4000 else min(6 + 3 * p, 18)
        networks = [structures.with_units(system, units, generator) for _ in range(3) for system in starts]
        sizes = sorted({min(p, 4), min(p + 1, 4), min(p + 2, 4)})
        polynomials = [
            structures.with_monomials(s, size, structures.cubic_terms(size), generator)
            for size in sizes
            for s in starts
        ]
        groups = {
            "polynomial": self._race("polynomial", polynomials, 0.1 * self.budget),
            "nn": self._race("nn", networks, 0.2 * self.budget),
        }
        if groups["nn"][0].system.integrators:
            ladder = next(ladder for ladder in ladders if ladder[0].system.integrators)
            groups["nn"] = self._smallest_first(groups["nn"], ladder)
        self._doubt = self._relative_noise(groups["nn"][0].system)
        if self._doubt < 0.25:
            for name in sorted(groups, key=lambda name: name == "nn"):
                scores = {other: group[0].error * _HANDICAPS[other] for other, group in groups.items()}
                if scores[name] < 1.5 * min(scores.values()):
                    self.say(f"growing {name}")
                    share = 0.3 if name != "nn" and scores[name] > min(scores.values()) / 1.5 else 1.0
                    groups[name] = [
                        self._grown(name, groups[name][0], share * (0.85 * self.budget - bench.work))
                    ]
        # Networks within two standard errors of the leader are as likely to be the best, and are averaged.
        leader, margin = groups["nn"][0], np.exp(2 * 2**0.5 * self._doubt)
        alike = (each for each in groups["nn"] if each.system.integrators == leader.system.integrators)
        tied = [each for each in alike if each.error <= margin * leader.error][:_MOST_MEMBERS]
        tied = [leader] if leader.system.integrators else tied
        return {
            "polynomial": [self._lengthened(groups["polynomial"][0])],
            "nn": [self._lengthened(each) for each in tied],
        }

    def _race(self, family: str, systems: list[LatentSystem], work: float) -> list[Candidate]:
        """Successive halving among as many systems as the work allows. Returns them all, best first."""
        field: list[Candidate] = []
        for system in systems:
            field.append(Candidate(system, self.bench, self.few))
            if 45 * sum(each.descent.step_work for each in field) > work:
                break
        racing, limit = field, self.bench.work + work
        for steps, share in ((15, 0.5), (20, 0.5), (40, 1.0)):
            each = share * (limit - self.bench.work) / len(racing)
            racing = sorted((one.train(steps, each) for one in racing), key=lambda one: one.error)
            racing = racing[: -(-len(racing) // 3)]
        for one in field:
            self._note(family, one.system, one.error)
        return sorted(field, key=lambda one: one.error * (1 + one.system.order / 100))

    def _smallest_first(self, networks: list[Candidate], ladder: list[Candidate]) -> list[Candidate]:
        """Input-affine networks of the lowest order that is not clearly worse than these, best first."""
        for linear in (each.system for each in ladder if each.system.order < networks[0].system.order):
            start = replace(structures.with_gentle_observer(linear, self.few), limits=self.limits)
            starts = [structures.with_units(start, _FEW_UNITS, self.bench.generator) for _ in range(3)]
            small = self._race("nn", [structures.input_affine(each) for each in starts], 0.05 * self.budget)
            if _WORTH_WITH_INTEGRATORS * small[0].error < networks[0].error:
                return small
        return networks

    def _grown(self, family: str, best: Candidate, work: float) -> Candidate:
        """Train on more data, adding units and states in turn for as long as either pays."""
        limit, failures = self.bench.work + work, 0
        worth = _WORTH_WITH_INTEGRATORS if best.system.integrators else _WORTH
        best = best.on(self.many).train(20, work / 4)
        for turn in range(100):
            if failures == 2 or best.error < EXACT or limit - self.bench.work < 8 * best.descent.step_work:
                break
            system = best.system
            if turn % 2 == 0 and system.terms is None:
                system = structures.with_units(system, 3 + system.features // 4, self.bench.generator)
            elif turn % 2:
                system = self._widened(system, 1 + system.order // 8)
            larger = Candidate(system, self.bench, self.many)
            larger.descent.damping = min(best.descent.damping, best.error**2)
            larger.train(30, limit - self.bench.work)
            self._note(family, larger.system, larger.error)
            best, failures = (larger, 0) if larger.error < worth * best.error else (best, failures + 1)
        return best

    def _relative_noise(self, system: LatentSystem) -> float:
        """About the relative standard error of a validation error, from the residuals' correlation time."""
        checks = self.bench.checks
        residuals = np.nan_to_num(checks.residuals(checks.run(system))).clip(-1e6, 1e6)
        correlation = (residuals[1:] * residuals[:-1]).sum() / (np.square(residuals).sum() + 1e-300)
        independent = checks.scored.sum() * (1 - correlation) / (1 + correlation + 1e-9)
        return float(np.sqrt(0.5 / max(independent, checks.y.shape[1], 2)))

    def _lengthened(self, candidate: Candidate) -> Candidate:
        return candidate.lengthened(self.budget / 40)

    def _finals(
        self, groups: dict[str, list[Candidate]], closed_form: dict[str, LatentSystem]
    ) -> tuple[dict[str, Finalist], str]:
        members = {name: group if name == "nn" else group[:1] for name, group in groups.items()}
        bench, found = self.bench, {}
        for name, group in members.items():
            system, error = bench.with_stable_observer(_mean([each.system for each in group]))
            found[name] = Finalist(system, error, system)
        for name, system in closed_form.items():
            error = bench.error(system, bench.whole)
            if name not in found or error < found[name].error / (1.1 + 2 * self._doubt):
                found[name] = Finalist(system, error, system)
                members.pop(name, None)
        # Where validation is too short to rank single systems, an average of several is the safer choice.
        safety = {"nn": np.exp(2 * self._doubt)} if len(members.get("nn", ())) > 1 else {}
        # The drift of an integrator shows only over the longest records, which are those of training.
        drifts = min(found.values(), key=lambda own: own.error).validated.integrators > 0
        errors = {
            name: bench.error(own.validated, bench.everything) if drifts else own.error
            for name, own in found.items()
        }
        scores = {
            name: self._score(own.validated, errors[name]) * _HANDICAPS[name] / safety.get(name, 1)
            for name, own in found.items()
        }
        scores = {name: scores[name] * (own.validated.order if drifts else 1) for name, own in found.items()}
        winner = min(scores, key=scores.__getitem__)
        for name, group in members.items():
            work = self.budget * (0.12 if name == winner else 0.01) / len(group)
            final, error = bench.with_stable_observer(_mean([self._refitted(each, work) for each in group]))
            if drifts:
                found[name] = found[name]._replace(final=self._steadiest([found[name].final, final]))
            elif error < errors[name] and bench.is_fragile(final) <= bench.is_fragile(found[name].final):
                found[name] = found[name]._replace(final=final)
        return {name: found[name] for name in _HANDICAPS if name in found}, winner

    def _steadiest(self, systems: list[LatentSystem]) -> LatentSystem:
        """The one that scores best on all the records, once its integrators do not drift there."""
        records = self.bench.everything
        steady = (structures.without_drift(system, records) for system in systems)
        return min(steady, key=lambda system: self._score(system, self.bench.error(system, records)))

    def _score(self, system: LatentSystem, whole: float) -> float:
        """The error over whole records may be one lucky drift, so that over segments counts as much."""
        short = self.bench.error(system, self.bench.checks)
        penalty = _FRAGILE if self.bench.is_fragile(system) else 1.0
        return penalty * max((whole * short) ** 0.5, EXACT)

    def _refitted(self, candidate: Candidate, work: float) -> LatentSystem:
        bench, length = self.bench, len(candidate.descent.segments.y) - self.bench.history
        everything = bench.segments(_ALL_ROWS, max(length, bench.length), [*bench.train, *bench.validation])
        moved = candidate.on(everything, everything)
        return moved.train(25, work).system if moved.descent.step_work < work else candidate.system


def _mean(systems: list[LatentSystem]) -> LatentSystem:
    return systems[0] if len(systems) == 1 else structures.averaged(systems)


def _smallest_good(candidates: Sequence[Candidate], factor: float = 1.05) -> Candidate:
    """The first of candidates in rising order that is within a factor of the best."""
    least = min(each.error for each in candidates)
    return next(each for each in candidates if each.error <= factor * least + EXACT / 10)
