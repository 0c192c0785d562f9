"""The plots are legible, and leave matplotlib as they found it."""

import subprocess
import sys

import matplotlib as mpl
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from bksens.plots import lettering
from tests.report import models
from tests.report.cases import HOSTILE, HOSTILE_COVARIATES, LONG_MEDIATORS, case, fitted
from tests.report.drawn import artist, artists, faults, legend, note, outline, plain, texts

PLOTS = {
    "robustness": lambda results, **more: results.plot_robustness(j=0, **more),
    "contour": lambda results, **more: results.plot_contour(j=[0, 1], k=[1, 2], **more),
    "benchmarks": lambda results, **more: results.plot_benchmarks(effects="direct", **more),
    "breakdown": lambda results, **more: results.plot_breakdown(0, effects="direct", **more),
    "paths": lambda results, **more: results.plot_paths(**more),
}


def unwrapped(ax):
    return "".join("".join(text.get_text().split()) for text in texts(ax))


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_no_label_overlaps_another_or_leaves_a_new_figure_at_80_dpi(plot):
    with mpl.rc_context({"figure.dpi": 80}):
        assert faults(PLOTS[plot](case("long")).figure) == []


def test_a_note_fits_at_whatever_resolution_the_figure_is_saved():
    ax = models.fit("model 7").plot_conditional("w", benchmarks=False)
    # The report's figures have no layout engine, so the margins must suffice without it.
    ax.figure.set_layout_engine(None)
    for dpi in (72, 80, 300):
        ax.figure.set_dpi(dpi)
        assert faults(ax.figure) == []


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_panels_keep_clear_of_each_other(layout):
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.5), layout=layout)
    plots = ["robustness", "contour"] if layout else ["benchmarks", "paths"]
    for ax, plot in zip(axes, plots, strict=True):
        assert PLOTS[plot](case("iron"), ax=ax) is ax
    assert faults(figure) == []
    assert pyplot.get_fignums() == [figure.number]
    assert list(figure.get_size_inches()) == [9, 4.5]


@pytest.mark.parametrize(("count", "given"), [(1, True), (8, False)])
def test_path_names_stay_inside_their_boxes(count, given):
    names = [f"{i} {LONG_MEDIATORS[0]}" for i in range(count)]
    results = fitted(outcome=LONG_MEDIATORS[1], mediators=names, scale=1e-9)
    ax = results.plot_paths(ax=pyplot.subplots()[1] if given else None)
    assert faults(ax.figure) == []
    boxes = [p.get_window_extent() for p in ax.patches if isinstance(p, mpl.patches.Rectangle)]
    for box, label in zip(boxes, artists(ax, "box"), strict=True):
        assert box.count_contains(label.get_window_extent().get_points()) == 2
        assert box.count_overlaps(boxes) == 1
    assert all(name.replace(" ", "") in unwrapped(ax) for name in names)


@pytest.mark.parametrize(
    ("formula", "mediators", "more"),
    [
        ("y ~ (a + m) * w", "m", {}),
        ("y ~ a + m + m2 + z", ["z", "m", "m2"], {"serial": True}),
        ("y ~ a + (m + m2) * w + z", ["m ~ a * w", "m2 ~ a", "z ~ a"], {}),
        ("y ~ arm * m + arm * w", "m", {"exposure": "arm", "control": "Placebo"}),
    ],
)
def test_no_arrow_crosses_a_label_in_a_path_diagram(formula, mediators, more):
    ax = models.model(formula, mediators, **more).fit(n_boot=20, rng=0).plot_paths()
    assert faults(ax.figure) == []
    lines = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    crossed = [t for t in ax.texts if any(outline(t).intersects_path(p, False) for p in lines)]
    assert crossed == []


def test_the_check_for_overlaps_finds_one():
    ax = case("bare").plot_paths()
    ax.text(*artist(ax, "c′").get_position(), "in the way")
    assert len(faults(ax.figure)) == 1


def test_a_caption_can_be_left_off_and_its_words_kept():
    with_it, without = (case("bare").plot_robustness(caption=on) for on in (True, False))
    assert (without.get_title("left"), artists(without, "note")) == ("", [])
    assert legend(without) == legend(with_it)
    assert without.get_label() == f"Indirect effect of a on y. {note(with_it)}"
    assert without.figure.get_figheight() < with_it.figure.get_figheight() - 0.3


@pytest.mark.parametrize("plot", PLOTS)
def test_names_stay_text_and_the_style_stays_the_users(plot):
    with mpl.rc_context({"text.usetex": True, "text.parse_math": True, "font.size": 9}):
        before = dict.copy(mpl.rcParams)
        ax = PLOTS[plot](case("hostile"))
        ax.figure.set_layout_engine(None)
        ax.figure.draw_without_rendering()
        assert {**dict.copy(mpl.rcParams), "backend": 0} == {**before, "backend": 0}
    names = [HOSTILE["outcome"], HOSTILE["exposure"]]
    names += HOSTILE["mediators"] * (plot in ("contour", "paths"))
    names += HOSTILE_COVARIATES[:1] * (plot != "paths")
    assert [name for name in names if name.replace(" ", "") not in unwrapped(ax)] == []
    assert not any(text.get_usetex() for text in texts(ax))
    assert not any(text.get_parse_math() for text in ax.findobj(Text) if "$" in text.get_text())


def test_labels_replace_names_in_every_plot():
    names = {"y": "y_", "a": "a_", "m": "m_", "w": "w_", "x": "x_", "z": "z_"}
    labels = dict(
        zip(names.values(), ["Pain", "$Drug{", "Sleep", "$Age{", "Sex", "BMI"], strict=True)
    )
    data = models.trial().assign(w=lambda data: data["w"] > 3).rename(columns=names)
    model = models.model("y_ ~ x_ + z_ + a_ * w_ + m_", "m_", "a_", data, labels=labels)
    results = model.fit(n_boot=20, rng=0)
    drawn = [plot(results) for plot in PLOTS.values()] + [results.plot_conditional("w_")]
    for ax in drawn:
        words = " ".join(map(plain, texts(ax)))
        assert "$Drug{ " in words
        assert "Pain" in words
        assert "_" not in words
        assert not any(text.get_parse_math() for text in texts(ax) if "$" in text.get_text())


def test_effects_differ_in_more_than_colour():
    effects = ["direct", "indirect", "a[anemic]"]
    ax = case("iron").plot_benchmarks("male", effects=effects)
    assert len({artist(ax, f"{each}:worst_estimate").get_marker() for each in effects}) == 3


def test_ticks_keep_the_size_of_tiny_numbers():
    labels = [text.get_text() for text in case("tiny").plot_robustness().get_yticklabels()]
    assert all(label == "0" or label[-4:] in ("e−10", "e−11") for label in labels)


def test_a_character_that_the_font_lacks_is_borrowed_or_spelled_out():
    with mpl.rc_context({"font.family": "cmr10"}):
        assert len(lettering.families_for("стресс")) == 2
        assert lettering.spelled_out("стресс \U0003fff0") == "стресс [U+3FFF0]"


def test_tables_and_words_do_not_import_matplotlib():
    code = (
        "import sys; from tests.report.cases import case; results = case('bare');"
        "results.summary().as_html(); results.interpret(); sys.exit('matplotlib' in sys.modules)"
    )
    root = __file__.rpartition("tests")[0]
    assert subprocess.run([sys.executable, "-c", code], cwd=root, check=False).returncode == 0
