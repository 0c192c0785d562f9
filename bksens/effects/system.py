"""A system of linear regressions: its columns, their blocks, and the terms of each regression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Regression:
    """Positions among a `System`'s columns. The constant and the shared covariates are implied."""

    target: int
    regressors: tuple[int, ...]


@dataclass(frozen=True)
class System:
    """The columns that the effects are computed from, in four blocks, and their regressions.

    Attributes
    ----------
    sizes
        The columns in each block. First come the covariates that matter one by one: those that
        hold a moderator, that some regression leaves out, or that are measured with error. The
        other covariates are shared by every regression, and are partialled out beforehand. Then
        come the terms with the exposure and no mediator, the terms with a mediator, and the
        outcomes.
    mediator_regressions
        One for each of the mediators' own columns, which open their block. Products follow them.
    """

    sizes: tuple[int, int, int, int]
    mediator_regressions: tuple[Regression, ...]
    outcome_regressions: tuple[Regression, ...]

    @classmethod
    def parallel(cls, n_exposures: int, n_mediators: int, n_outcomes: int) -> System:
        """The model in which each block is regressed on all the earlier ones."""
        last = n_exposures + n_mediators
        return cls(
            (0, n_exposures, n_mediators, n_outcomes),
            tuple(Regression(j, tuple(range(n_exposures))) for j in range(n_exposures, last)),
            tuple(Regression(j, tuple(range(last))) for j in range(last, last + n_outcomes)),
        )

    def _block(self, number: int) -> slice:
        return slice(sum(self.sizes[:number]), sum(self.sizes[: number + 1]))

    @property
    def covariates(self) -> slice:
        return self._block(0)

    @property
    def exposure(self) -> slice:
        return self._block(1)

    @property
    def mediators(self) -> slice:
        return self._block(2)

    @property
    def outcomes(self) -> slice:
        return self._block(3)

    @property
    def width(self) -> int:
        return sum(self.sizes)

    @property
    def n_mediators(self) -> int:
        """The mediators' own columns, without their products."""
        return len(self.mediator_regressions)

    @property
    def regressions(self) -> tuple[Regression, ...]:
        return (*self.mediator_regressions, *self.outcome_regressions)

    def mediator_terms(self, regression: Regression) -> tuple[int, ...]:
        """The regressors that hold a mediator."""
        first = self.mediators.start
        return tuple(column for column in regression.regressors if column >= first)

    @cached_property
    def completed(self) -> System:
        """The covariates and the exposure's terms in every regression, and all in the outcome's."""
        before, every = tuple(range(self.mediators.start)), tuple(range(self.outcomes.start))
        mediators = [
            Regression(each.target, before + tuple(sorted(self.mediator_terms(each))))
            for each in self.mediator_regressions
        ]
        outcomes = [Regression(each.target, every) for each in self.outcome_regressions]
        return System(self.sizes, tuple(mediators), tuple(outcomes))

    @cached_property
    def is_complete(self) -> bool:
        pairs = zip(self.regressions, self.completed.regressions, strict=True)
        return all(len(mine.regressors) == len(full.regressors) for mine, full in pairs)

    @cached_property
    def chains_have_products(self) -> bool:
        """Whether some mediator is regressed on a product that holds another."""
        products = self.mediators.start + self.n_mediators
        return any(
            max(each.regressors, default=0) >= products for each in self.mediator_regressions
        )
