"""Read back what a plot drew."""

from itertools import combinations

from matplotlib.text import Text


def artist(ax, gid):
    (found,) = [each for each in ax.get_children() if each.get_gid() == gid]
    return found


def legend(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().get_texts()]


def note(ax):
    return " ".join(artist(ax, "note").get_text().split())


def texts(ax):
    found = [ax._left_title, *ax.texts, *ax.get_legend().get_texts()]
    for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
        found += [axis.label, *(label for at, label in ticks if low <= at <= high)]
    return [text for text in found if text.get_text()]


def faults(figure):
    """The labels that overlap or leave the figure, by their extents once drawn."""
    figure.draw_without_rendering()
    # An annotation's own extent would include its leader line.
    boxes = [(t.get_text(), Text.get_window_extent(t)) for ax in figure.axes for t in texts(ax)]
    page = figure.bbox.padded(1)
    outside = [text for text, box in boxes if page.count_contains(box.get_points()) < 2]
    pairs = combinations(boxes, 2)
    return outside + [(a, b) for (a, one), (b, other) in pairs if one.fully_overlaps(other)]
