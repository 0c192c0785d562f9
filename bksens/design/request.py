"""What the user asks of a model besides its data, and the checks of it against the columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeVar

from bksens.arguments import one_of
from bksens.design.coding import Values
from bksens.design.column_names import ColumnNames
from bksens.design.expressions import Expression
from bksens.design.roles import Roles
from bksens.design.syntax import Term
from bksens.design.targets import Arms
from bksens.design.values import Statement
from bksens.errors import BksensError, option, quoted, suggestion

Stated = TypeVar("Stated", bound=Statement)


@dataclass(frozen=True)
class Request:
    """``arms`` is None for a single regression."""

    roles: Roles
    arms: Arms | None
    reliability: dict[str, float] = field(default_factory=dict)
    link: str | None = None
    labels: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        roles: Roles,
        arms: Arms | None,
        reliability: Any = None,
        link: Any = None,
        labels: Any = None,
        absorb: Any = None,
    ) -> Request:
        shares = _by_name("reliability", reliability, "{'m': 0.8}")
        for name, share in shares.items():
            if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) <= 1:
                raise BksensError(
                    f"{option('reliability')} gives {name!r} a reliability of {share!r}. Give a "
                    "number above 0 and at most 1, such as Cronbach's alpha."
                )
        texts = _by_name("labels", labels, "{'emo': 'Anxiety'}")
        for name, text in texts.items():
            if not isinstance(text, str) or not text.strip():
                raise BksensError(f"{option('labels')} calls {name!r} {text!r}. Give it some text.")
        if link is not None:
            _check_link(one_of("link", link, ("logit", "probit")), roles, absorb)
        return cls(roles, arms, {name: float(share) for name, share in shares.items()}, link, texts)

    def noisy(self, expressions: Mapping[str, Expression], values: Values) -> dict[Term, float]:
        """The terms that are measured with error, with their reliabilities."""
        found: dict[Term, float] = {}
        if not self.reliability:
            return found
        aliases = self.roles.aliases()
        factors = {f.name: Term((f,)) for term in self.roles.terms for f in term.factors}
        for name, share in self.reliability.items():
            term = factors.get(aliases.get(name, name))
            if term is None:
                raise BksensError(
                    f"{name!r} in {option('reliability')} is not a variable of the model as it is "
                    f"written. {suggestion(name, factors)}"
                )
            if term in found:
                raise BksensError(f"{option('reliability')} has {term.name!r} twice. Keep one.")
            self._check_noisy(term, expressions, values)
            found[term] = share
        return {term: share for term, share in found.items() if share < 1}

    def _check_noisy(
        self, term: Term, expressions: Mapping[str, Expression], values: Values
    ) -> None:
        (key,) = term.key
        holding = {
            k for k, each in expressions.items() if each.variables & expressions[key].variables
        }
        others = [t.name for t in self.roles.terms if t.key & holding and t.key != term.key]
        if len(values[key]) > 1 or values[key][0].kind != "number":
            fault = "it is not one column of numbers"
        elif others:
            fault = f"its error would also be in {quoted(others)}"
        elif self.link is not None and term.key == self.roles.outcomes[0].key:
            fault = f"{option('link', self.link)} makes it a binary outcome"
        else:
            return
        raise BksensError(
            f"{option('reliability')} cannot correct {term.name!r}, because {fault}. The "
            "correction is for a scale that enters the model once, outside any product. "
            "Leave it out."
        )

    def applied(
        self, statement: Stated, noisy: dict[Term, float], expressions: Mapping[str, Expression]
    ) -> Stated:
        """The statement with its reliabilities, its link and its labels."""
        names = statement.names
        if self.link is not None and (outcome := names.outcomes[0]) not in names.codings:
            raise BksensError(
                f"{option('link', self.link)} is for a binary outcome, but {outcome!r} has other "
                f"values than 0 and 1. Recode it to those, or leave out {option('link')}."
            )
        reliability = {names.system_columns.index(term.name): r for term, r in noisy.items()}
        labels = self._labels(names, expressions) if self.labels else {}
        return replace(
            statement, names=replace(names, labels=labels), reliability=reliability, link=self.link
        )

    def _labels(self, names: ColumnNames, expressions: Mapping[str, Expression]) -> dict[str, str]:
        """A variable's label also serves where it is declared a factor, as in ``C(x)``."""
        variables = [name for each in expressions.values() for name in sorted(each.variables)]
        factors = [factor for term in self.roles.terms for factor in term.factors]
        every = [*variables, *(f.name for f in factors), *names.factors, *names.columns]
        known = dict.fromkeys([*every, *names.targets])
        labels = {}
        for name, text in self.labels.items():
            if name not in known and name not in names.aliases:
                raise BksensError(
                    f"{name!r} in {option('labels')} is not a variable of the model. "
                    + suggestion(name, known)
                )
            labels[name if name in known else names.aliases[name]] = text
        for name, parts in ((f.name, f.name.split(":")) for f in factors if f.subject is None):
            if parts[1:] and set(parts) <= known.keys() and set(parts) & labels.keys():
                labels.setdefault(name, " × ".join(labels.get(each, each) for each in parts))
        return {f.name: labels[f.subject] for f in factors if f.subject in labels} | labels


def _by_name(argument: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise BksensError(
            f"{option(argument, given)} names nothing. Give a dict such as {example}."
        )
    return {} if given is None else {str(name): value for name, value in given.items()}


def _check_link(link: str, roles: Roles, absorb: Any) -> None:
    if absorb is not None:
        raise BksensError(
            f"{option('link', link)} cannot be combined with {option('absorb')}: fixed effects "
            "can be taken out of a linear model only. If the levels are few and large, enter them "
            f"as a factor among the covariates. Otherwise leave out {option('link')}."
        )
    if len(roles.outcomes) > 1:
        raise BksensError(f"{option('link', link)} takes one outcome. Fit a model for each.")
