"""The plots are legible, and leave matplotlib as they found it."""

import subprocess
import sys

import matplotlib as mpl
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from bksens.report.plots import fonts
from tests.report.cases import HOSTILE, HOSTILE_COVARIATES, LONG_MEDIATORS, case, fitted
from tests.report.drawn import artist, faults, texts

PLOTS = {
    "robustness": lambda results, **more: results.plot_robustness(**more),
    "contour": lambda results, **more: results.plot_contour(j=[0, 1], **more),
    "benchmarks": lambda results, **more: results.plot_benchmarks(**more),
    "breakdown": lambda results, **more: results.plot_breakdown(0, effects="direct", **more),
    "paths": lambda results, **more: results.plot_paths(**more),
}


def unwrapped(ax):
    return "".join("".join(text.get_text().split()) for text in texts(ax))


@pytest.mark.parametrize(("name", "plot"), [("iron", "contour"), *(("long", p) for p in PLOTS)])
def test_no_label_overlaps_another_or_leaves_a_new_figure(name, plot):
    assert faults(PLOTS[plot](case(name)).figure) == []


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_panels_keep_clear_of_each_other(layout):
    figure, axes = pyplot.subplots(2, 2, figsize=(9, 8), layout=layout)
    for ax, plot in zip(axes.flat, ["robustness", "contour", "benchmarks", "paths"], strict=True):
        assert PLOTS[plot](case("iron"), ax=ax) is ax
    assert faults(figure) == []
    assert pyplot.get_fignums() == [figure.number]
    assert list(figure.get_size_inches()) == [9, 8]


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("given", [False, True])
def test_path_names_stay_inside_their_boxes(count, given):
    names = [f"{i} {LONG_MEDIATORS[0]}" for i in range(count)]
    results = fitted(outcome=LONG_MEDIATORS[1], mediators=names, scale=1e-9)
    ax = results.plot_paths(ax=pyplot.subplots()[1] if given else None)
    assert faults(ax.figure) == []
    boxes = [p.get_window_extent() for p in ax.patches if isinstance(p, mpl.patches.Rectangle)]
    labels = [text for text in ax.texts if text.get_gid() == "box"]
    for box, label in zip(boxes, labels, strict=True):
        assert box.count_contains(label.get_window_extent().get_points()) == 2
        assert box.count_overlaps(boxes) == 1
    assert all(name.replace(" ", "") in unwrapped(ax) for name in names)


def test_the_check_for_overlaps_finds_one():
    ax = case("bare").plot_paths()
    ax.text(*artist(ax, "direct").xy, "in the way")
    assert len(faults(ax.figure)) == 1


@pytest.mark.parametrize("plot", PLOTS)
def test_names_stay_text_and_the_style_stays_the_users(plot):
    with mpl.rc_context({"text.usetex": True, "text.parse_math": True, "font.size": 9}):
        before = dict.copy(mpl.rcParams)
        ax = PLOTS[plot](case("hostile"))
        ax.figure.draw_without_rendering()
        assert {**dict.copy(mpl.rcParams), "backend": 0} == {**before, "backend": 0}
    names = [HOSTILE["outcome"], HOSTILE["exposure"], *HOSTILE["mediators"]]
    names += HOSTILE_COVARIATES[:1] * (plot not in ("robustness", "paths"))
    assert [name for name in names if name.replace(" ", "") not in unwrapped(ax)] == []
    with_dollars = [text for text in ax.findobj(Text) if "$" in text.get_text()]
    assert not any(text.get_usetex() or text.get_parse_math() for text in with_dollars)


def test_effects_differ_in_more_than_colour():
    effects = ["direct", "indirect", "a[anemic]"]
    ax = case("iron").plot_benchmarks("male", effects=effects)
    assert len({artist(ax, f"{each}:worst_estimate").get_marker() for each in effects}) == 3


def test_ticks_keep_the_size_of_tiny_numbers():
    labels = [text.get_text() for text in case("tiny").plot_robustness().get_yticklabels()]
    assert all(label == "0" or label[-4:] in ("e−09", "e−10") for label in labels)


def test_a_character_that_the_font_lacks_is_borrowed_or_spelled_out():
    with mpl.rc_context({"font.family": "cmr10"}):
        assert len(fonts.families_for("стресс")) == 2
        assert fonts.spelled_out("стресс \U0003fff0") == "стресс [U+3FFF0]"


def test_tables_and_words_do_not_import_matplotlib():
    code = (
        "import sys; from tests.report.cases import case; results = case('bare');"
        "results.summary().as_html(); results.interpret(); sys.exit('matplotlib' in sys.modules)"
    )
    root = __file__.rpartition("tests")[0]
    assert subprocess.run([sys.executable, "-c", code], cwd=root, check=False).returncode == 0
