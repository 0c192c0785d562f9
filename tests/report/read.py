"""Read back what a summary says."""

from itertools import pairwise

import numpy as np

from bksens.report.document import Heading


def prose(shown):
    return " ".join(str(shown).split())


def table_under(shown, opening):
    pairs = pairwise(shown.blocks)
    (table,) = [b for a, b in pairs if isinstance(a, Heading) and a.text.startswith(opening)]
    return table


def numbers(table):
    """The table's cells, without its labels and its headings."""

    def number(cell):
        if "–" in cell:  # A dash or a range.
            return np.nan
        return float(cell.strip().lstrip("<>≤").replace("−", "-").replace("none", "inf") or "nan")

    return np.array([[number(cell) for cell in row[1:]] for row in table.rows if row[1:]])
