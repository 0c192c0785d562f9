"""A model on data in partitions: its design without rows, and its columns on each partition."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from bksens.core.linalg import Array
from bksens.design.coding import fill
from bksens.design.evaluation import Value
from bksens.design.products import warn_of_products
from bksens.design.request import Request
from bksens.design.streaming.reading import Found, Reader, Result, Rows, changed
from bksens.design.values import Design
from bksens.errors import Message, withheld
from bksens.files.partitions import Partitions

# As many other columns as the search for products looks at.
_MOST_PARTNERS = 20


@dataclass(frozen=True)
class Part:
    """Some rows of a design.

    Attributes
    ----------
    exposure_of
        The exposure's key and name, where it is none of the System's columns.
    """

    rows: Rows
    design: Design
    exposure_of: tuple[str, str] | None

    @cached_property
    def values(self) -> dict[str, Value]:
        rows, found = self.rows, {}
        encoder = replace(self.design.encoder, evaluator=rows.evaluator)
        for key, expression in rows.evaluator.expressions.items():
            columns = {name: rows.columns[name] for name in expression.variables}
            found[key] = encoder.value(key, columns, rows.index)
        return found

    @cached_property
    def matrix(self) -> Array:
        return fill(self.design.encoder.terms, self.values, len(self.rows))

    @property
    def weights(self) -> Array | None:
        """With mean 1 in the whole sample."""
        rows = self.rows
        return (
            None
            if rows.weights is None
            else rows.weights * (rows.scale / self.design.weights_scale)
        )

    @property
    def exposure(self) -> Array | None:
        """`Design.exposure_values`."""
        if self.exposure_of is None:
            return None
        key, name = self.exposure_of
        return (self.values[key][0] if key in self.values else self.rows.columns[name]).floats()

    def products(self) -> list[Message]:
        """The warnings of columns that are products of others in these rows."""
        rows = self.rows
        local = replace(
            self.design, matrix=self.matrix, exposure_values=self.exposure, positions=rows.positions
        )
        with withheld() as messages:
            if local.names.mediators:
                warn_of_products(local, rows.table)
        return messages


@dataclass(frozen=True)
class Stream:
    """The `Design.origin` of a design whose rows stay in their partitions.

    Attributes
    ----------
    design
        The design itself, with no origin.
    sizes, order
        Those that the first pass `Found`.
    """

    partitions: Partitions
    reader: Reader
    request: Request
    missing: str
    design: Design
    exposure_of: tuple[str, str] | None
    sizes: tuple[int, ...]
    order: tuple[int, ...]

    @property
    def nobs(self) -> int:
        return sum(self.sizes)

    @property
    def partners(self) -> list[str]:
        """The other columns that `Part.products` would look at."""
        names = self.design.names
        text, used = " ".join([*names.columns, *names.mediators]), self.reader.variables
        return [n for n in self.partitions.names if n in text and n not in used][:_MOST_PARTNERS]

    def scan(
        self,
        task: Callable[[Part], Result],
        label: str,
        progress: bool | None,
        also: Sequence[str] = (),
    ) -> Found[Result]:
        """One pass. The task and its result may travel, and the rows do not."""
        # Each partition brings its own evaluator.
        encoder = replace(self.design.encoder, evaluator=None)  # type: ignore[arg-type]
        design = replace(self.design, encoder=encoder, predictor=None)
        on_rows = partial(_on_rows, task, design, self.exposure_of)
        width = 1 + design.matrix.shape[1]
        return self.reader.run(self.partitions, on_rows, label, progress, width, also)

    def reduce(
        self,
        task: Callable[[Part], Result],
        label: str,
        progress: bool | None,
        also: Sequence[str] = (),
    ) -> Result:
        """The result of a pass that must find the same rows as the first did."""
        return self.confirmed(self.scan(task, label, progress, also))

    def confirmed(self, found: Found[Result]) -> Result:
        if found.result is None or found.counts != self.design.rows:
            raise changed()
        return found.result


def _on_rows(
    task: Callable[[Part], Result], design: Design, exposure_of: Any, rows: Rows
) -> Result:
    return task(Part(rows, design, exposure_of))
