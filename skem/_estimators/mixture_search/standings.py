"""Rank the fits of a search, and say which of them deserve more work."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from skem._estimators.mixture_search.fits import Candidate, Fit
from skem._typing import Array

# This many of the best fits are contenders. So is the best fit of each of this many families.
_CONTENDERS, _FAMILIES = 6, 4
# A fit is within reach if its criterion is within this of the leader's.
_REACH = 30.0
# Of the fits within reach, this many are contenders too, and this many are the favourites.
_CLOSE_CONTENDERS, _FAVOURITES = 10, 2


@dataclass
class Standings:
    criterion: str
    #: The latest fit of each model.
    fits: dict[Candidate, Fit] = field(default_factory=dict)

    def update(self, fits: Iterable[Fit]) -> None:
        self.fits.update({fit.candidate: fit for fit in fits})

    def comparable(self) -> list[Fit]:
        """List the fits whose likelihood is bounded, from the best down."""
        fits = [fit for fit in self.fits.values() if fit.is_comparable]
        return sorted(fits, key=lambda fit: fit.value(self.criterion))

    def ranking(self) -> list[Fit]:
        """List the fits that may win, from the best down."""
        return [fit for fit in self.comparable() if fit.is_regular]

    def within_reach(self) -> list[Fit]:
        ranking = self.ranking()
        values = [fit.value(self.criterion) for fit in ranking]
        return [fit for fit, own in zip(ranking, values, strict=True) if own < values[0] + _REACH]

    def favourites(self) -> list[Fit]:
        return self.within_reach()[:_FAVOURITES]

    def contenders(self) -> list[Fit]:
        """List the best fits, and the favourites' neighbours, which may have started badly."""
        ranking = self.ranking()
        # The best of all may rest on the blur. It cannot win, but a warning may recommend it.
        chosen = [fit.candidate for fit in ranking[:_CONTENDERS] + self.comparable()[:1]]
        chosen += [fit.candidate for fit in self.within_reach()[:_CLOSE_CONTENDERS]]
        for favourite in self.favourites():
            name, count = favourite.candidate
            chosen += [Candidate(name, count - 1), Candidate(name, count + 1)]
        # A flexible family is the slowest to show its worth, so the best of each gets its chance.
        best_of_family: dict[str, Candidate] = {}
        for fit in ranking:
            best_of_family.setdefault(fit.candidate.code, fit.candidate)
        chosen += list(best_of_family.values())[:_FAMILIES]
        return [self.fits[own] for own in dict.fromkeys(chosen) if own in self.fits]

    def partitions(self, count: int, skip: Candidate | None = None) -> list[Array]:
        """List the partitions into this number of components, from the best fit down."""
        return [
            fit.partition
            for fit in self.comparable()
            if fit.candidate.n_components == count
            and fit.candidate != skip
            and fit.partition is not None
        ]
