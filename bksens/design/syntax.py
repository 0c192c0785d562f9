"""The text of a formula -> its terms in the order written. Nothing is evaluated here."""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from patsy import DesignInfo, ModelDesc, PatsyError
from patsy.parse_formula import parse_formula

from bksens.errors import BksensError, option
from bksens.linalg import Array

QUOTING = 'Write a name with spaces or punctuation as Q("my name").'
INSTRUMENTS = (
    "Instruments are not covered: the bounds are for plain regressions. Name the instrument as the "
    "exposure, for the effects of its assignment, or leave it out and bound the exposure's "
    "confounding with rho_a."
)
# A first stage as fixest, linearmodels and Stata write it.
_FIRST_STAGE = re.compile(r"~.*[\w)]\s*~|[~+]\s*\([\w\s]+=[\w\s+]+\)", re.DOTALL)
_STRING = re.compile(r"""(['"])(\\.|(?!\1).)*\1""")
_DOTTED_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w(])")
_JOINED_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*(?:[-/][\w.]+)+")


@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula.

    Attributes
    ----------
    name
        The column's name where the expression is just that, and otherwise the code.
    key
        The same for all spellings of the expression.
    subject
        The column's name in ``x``, ``Q("x")`` and ``C(x, ...)``.
    """

    code: str
    name: str
    key: str
    subject: str | None


@dataclass(frozen=True)
class Term:
    factors: tuple[Factor, ...]

    def __hash__(self) -> int:
        return hash(self.key)

    @cached_property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def subjects(self) -> str:
        """The name with each factor's variable in its place, as ``a:b`` for ``C(a):b``."""
        return ":".join(factor.subject or factor.name for factor in self.factors)

    @property
    def code(self) -> str:
        return ":".join(factor.code for factor in self.factors)

    @cached_property
    def key(self) -> frozenset[str]:
        return frozenset(factor.key for factor in self.factors)


def check_is_text(formula: Any) -> None:
    if not isinstance(formula, str):
        raise BksensError(
            f"formula must be text such as 'y ~ a + m + x', not a {type(formula).__name__}. The "
            "formula comes first, then the data."
        )


def read_formula(formula: str) -> tuple[list[Term], list[Term]]:
    """The terms to the left and to the right of ``~``, without the intercept."""
    if _FIRST_STAGE.search(_STRING.sub("''", formula)):
        raise BksensError(f"The formula {formula!r} has a first stage. {INSTRUMENTS}")
    description = _describe(formula)
    left, right = _terms(description.lhs_termlist), _terms(description.rhs_termlist)
    if not left:
        raise BksensError(f"The formula {formula!r} has no left side. Write it as 'y ~ a + ...'.")
    if all(term.factors for term in description.rhs_termlist):
        raise BksensError(
            f"The formula {formula!r} has no intercept, and the sensitivity formulas need one. "
            "Remove the '- 1' or '0 +'."
        )
    return left, right


def read_constraints(given: Any, names: list[str]) -> tuple[Array, Array]:
    """R and q of the hypotheses R b = q, written in any way that statsmodels takes."""
    try:
        constraints = DesignInfo(names).linear_constraint(given)
    except PatsyError as error:
        raise ValueError(error.message) from None
    return constraints.coefs, constraints.constants[:, 0]


def plain_term(name: str) -> Term:
    """The term that is just a variable, whatever its name."""
    code = name if name.isidentifier() else f"Q({name!r})"
    return Term((Factor(code, name, ast.dump(ast.Name(name, ast.Load())), name),))


def refuse_unquoted(formula: str, columns: Container[str]) -> None:
    """Beside a column ``age``, a bare ``age-group`` or ``age.T`` would be read as just that."""
    code = _STRING.sub("''", formula)
    # Inside a call such as I(), minus and slash are arithmetic.
    bare = [
        match[0]
        for match in _JOINED_NAME.finditer(code)
        if code.count("(", 0, match.start()) == code.count(")", 0, match.start())
    ]
    for name in (*_DOTTED_NAME.findall(code), *bare):
        if name in columns:
            raise BksensError(
                f"The column {name!r} has punctuation in its name, which a formula reads as an "
                f'operator. Write Q("{name}").'
            )


def term_key(text: str) -> frozenset[str] | None:
    """The key of the one term that a text spells, if it does."""
    try:
        description = _describe(text)
        terms = _terms(description.rhs_termlist)
    except BksensError:
        return None
    return terms[0].key if len(terms) == 1 and not description.lhs_termlist else None


def column_name(node: ast.AST, code: str) -> str | None:
    """The name in ``x`` or ``Q("x")``."""
    if isinstance(node, ast.Name):
        # Python rewrites some letters in identifiers, such as µ; column names keep them.
        return node.id if code.isascii() else ast.get_source_segment(code, node)
    if is_call(node, "Q"):
        arguments = node.args  # type: ignore[attr-defined]
        if len(arguments) == 1 and isinstance(arguments[0], ast.Constant):
            return str(arguments[0].value)
    return None


def is_call(node: ast.AST | None, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == function


def _describe(formula: str) -> ModelDesc:
    try:
        tree = parse_formula(formula)
        _refuse_lost_powers(tree)
        tree.args = [_shallow(side) for side in tree.args]
        return ModelDesc.from_formula(tree)
    except BksensError:
        raise
    except RecursionError as error:
        raise BksensError(
            "The formula has more terms than its parser can take. Put the covariates in a "
            "DataFrame X and write '+ X', or pass them to the array constructor."
        ) from error
    except Exception as error:  # the tokenizer's errors come through patsy unwrapped
        cause = error.message if isinstance(error, PatsyError) else error
        remedy = "For a power write I(x**2), not x^2." if "^" in formula else QUOTING
        raise BksensError(f"The formula {formula!r} cannot be read: {cause}. {remedy}") from error


def _shallow(side: Any) -> Any:
    """Regroup a long sum, which patsy would otherwise recurse through one term at a time."""
    steps = []
    while side.type in ("+", "-") and len(side.args) == 2:
        steps.append(side)
        side = side.args[0]
    for added, run in itertools.groupby(reversed(steps), _adds_plain_terms):
        nodes = list(run)
        if added:
            nodes[0].args[1] = _balanced_sum([node.args[1] for node in nodes], nodes[0])
        for node in nodes[:1] if added else nodes:
            node.args[0], side = side, node
    return side


def _adds_plain_terms(node: Any) -> bool:
    return node.type == "+" and node.args[1].type in ("PYTHON_EXPR", ":", "*")


def _balanced_sum(terms: list[Any], plus: Any) -> Any:
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    sides = [_balanced_sum(terms[:half], plus), _balanced_sum(terms[half:], plus)]
    return type(plus)("+", plus.token, sides, plus.origin)


def _refuse_lost_powers(tree: Any) -> None:
    """In a formula ``x**2`` and ``x*x`` mean just ``x``, which nobody intends."""
    nodes = [tree]
    while nodes:
        node = nodes.pop()
        nodes.extend(node.args)
        if node.type not in ("**", "*", ":") or node.args[0].type != "PYTHON_EXPR":
            continue
        base, other = node.args[0].token.extra, node.args[1]
        if node.type == "**" or (other.type == "PYTHON_EXPR" and other.token.extra == base):
            raise BksensError(
                f"In a formula, {node.origin.relevant_code()!r} means just {base!r}. For a power "
                f"write I({base}**2)."
            )


def _terms(termlist: list[Any]) -> list[Term]:
    terms: dict[frozenset[str], Term] = {}
    for written in termlist:
        if written.factors:
            term = Term(tuple(read_factor(factor.code) for factor in written.factors))
            terms.setdefault(term.key, term)
    return list(terms.values())


def read_factor(code: str) -> Factor:
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise BksensError(f"The term {code!r} of the formula cannot be read. {QUOTING}") from error
    _refuse_unsupported(node, code)
    name = column_name(node, code)
    if name is not None:
        return replace(plain_term(name).factors[0], code=code)
    arguments = node.args if isinstance(node, ast.Call) and is_call(node, "C") else []
    subject = column_name(arguments[0], code) if arguments else None
    return Factor(code, code, ast.dump(_Unquote(code).visit(node)), subject)


def _refuse_unsupported(root: ast.AST, code: str) -> None:
    if isinstance(root, ast.BinOp) and isinstance(root.op, ast.BitOr):
        raise BksensError(
            f"The term {code!r} uses |, which here marks neither fixed nor random effects, nor "
            f"instruments. Pass fixed effects as {option('absorb')} and clusters as "
            f"{option('groups')}. For multilevel mediation, pass the clusters as "
            f"{option('within')}, which gives each its own slopes, or as {option('between')}. "
            f"Write 'either' as I(x | z). Instruments are not covered."
        )
    for node in ast.walk(root):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise BksensError(
                f"The term {code!r} uses ^, which in Python is not a power. Write a square as "
                "I(x**2), and 'one but not both' as I(x != z)."
            )
        if isinstance(node, ast.Lambda | ast.comprehension | ast.NamedExpr):
            raise BksensError(
                f"The term {code!r} defines names of its own, which a formula cannot. Define a "
                "function first, and call it in the formula."
            )


class _Unquote(ast.NodeTransformer):
    def __init__(self, code: str) -> None:
        self.code = code

    def visit(self, node: ast.AST) -> ast.AST:
        name = column_name(node, self.code)
        return self.generic_visit(node) if name is None else ast.Name(name, ast.Load())
