"""The methods of the results that write and draw.

What they need is imported when one is called, which keeps `import bksens` quick.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import PARTS
from bksens.analyses.view import View
from bksens.arguments import flag, whole_number
from bksens.errors import suppressed
from bksens.report.summary import Summary
from bksens.results.watching import with_progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bksens.plots.canvas import Canvas
    from bksens.report.findings import Findings


def canvas_on(ax: Axes | None, caption: bool, digits: int) -> Canvas:
    from bksens.plots.canvas import Canvas

    return Canvas(ax, bool(flag("caption", caption)), checked_digits(digits))


def checked_digits(digits: int) -> int:
    return whole_number("digits", digits, 1, 10)


def _findings(view: View, alpha: float, effects: Any, j: Any, most: int | None = None) -> Findings:
    from bksens.report.findings import findings_of

    return findings_of(AnalysisCache(view, alpha), effects, j, most)


class Summarising:
    """The text and the tables that the results of every model have.

    The views that they make on the way repeat no warning, since the summary prints the view's own.
    """

    _view: View

    @with_progress
    @suppressed()
    def summary(
        self, alpha: float = 0.05, *, j: Any = None, effects: Any = None, digits: int = 3
    ) -> Summary:
        """The answer in a few sentences, then the tables, the model's facts and the definitions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        j : str, int, list or dict, optional
            The covariates to compare a confounder with, as in `benchmark`. The sentences use the
            first. By default each effect's strongest, or under a ``learner`` none.
        effects : str, list or dict, optional
            The effects to assess, of which the first leads. By default the indirect, direct and
            total effects, that along each path, and their change along each moderator.
        digits : int
            Decimal places. Numbers on a very small scale get more, and on a large one fewer.

        Returns
        -------
        Summary
            It prints as text and shows as HTML in a notebook. It has ``as_text()``, ``as_html()``,
            ``as_latex()``, ``save(path)`` and ``tables``.
        """
        from bksens.report import sections

        digits = checked_digits(digits)
        return sections.summary(_findings(self._view, alpha, effects, j), digits)

    @with_progress
    @suppressed()
    def table(self, effects: Any = None, *, alpha: float = 0.05, digits: int = 3) -> Summary:
        """One table for a paper: effects, intervals and robustness values, with its notes.

        Parameters
        ----------
        effects, alpha, digits
            As in `summary`.

        Returns
        -------
        Summary
            Its ``as_latex()`` is a ``table`` environment with a caption, and needs no packages.
        """
        from bksens.report import sections

        digits = checked_digits(digits)
        return sections.paper_table(_findings(self._view, alpha, effects, None, 0), digits)

    @with_progress
    @suppressed()
    def interpret(
        self, alpha: float = 0.05, *, j: Any = None, effects: Any = None, digits: int = 3
    ) -> str:
        """A results paragraph: the paths, the effects, their sensitivity and the assumptions.

        It passes no verdict, since how much confounding is plausible is the reader's judgement.

        Parameters
        ----------
        alpha, j, effects, digits
            As in `summary`.

        Returns
        -------
        str
        """
        from bksens.report import sections

        digits = checked_digits(digits)
        return sections.paragraph(_findings(self._view, alpha, effects, j, 1), digits)

    @with_progress
    @suppressed()
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        alpha: float = 0.05,
        j: Any = None,
        effects: Any = None,
        digits: int = 3,
    ) -> Path:
        """Write the answer, the paragraph, the tables, the figures and each regression.

        The report holds none of the data's rows, and needs no network.

        Parameters
        ----------
        path : str or pathlib.Path
            The file to write, in a folder that exists. A file already there is replaced. A name
            that ends in ``.docx`` gets Word, which needs ``bksens[word]``. One in ``.tex`` gets
            LaTeX, with its figures in a folder beside it. Any other gets one HTML file.
        alpha, j, effects, digits
            As in `summary`.

        Returns
        -------
        pathlib.Path
            The file written.
        """
        from bksens.plots.figures import report_figures
        from bksens.report import sections, writing

        file, digits = writing.checked_path(path), checked_digits(digits)
        findings = _findings(self._view, alpha, effects, j)
        findings.solve()
        figures = report_figures(findings, writing.image_format(file), digits)
        writing.write(file, *sections.report(findings, digits, figures))
        return file


class Plotting:
    """The methods of `MediationResults` that draw."""

    _view: View

    @with_progress
    def plot_robustness(
        self,
        *,
        effects: Any = "indirect",
        alpha: float = 0.05,
        n_confounders: int | None = None,
        randomized: bool | None = None,
        rho_a: float | None = None,
        rho_m: float | None = None,
        rho_y: float | None = None,
        max_rho: float | None = None,
        j: Any = None,
        benchmarks: bool = True,
        ax: Axes | None = None,
        caption: bool = True,
        digits: int = 3,
    ) -> Axes:
        """Plot the worst estimate and the limit that faces 0 against a bound on the partial R².

        The curves are `worst_case`, and the markers on the zero line are `robustness_value`.

        Parameters
        ----------
        effects : str, list or dict
            Up to six effects.
        alpha, n_confounders
            See `MediationResults`.
        randomized, rho_a, rho_m, rho_y
            As in `robustness_value`, with one number for each bound that is held fixed.
        max_rho : float, optional
            The end of the axis. By default it is a little past the robustness values.
        j : str, int, list or dict, optional
            The covariates to mark, named as in `benchmark`. By default, the strongest. Each shows
            the worst case of a confounder as strong as it, at the common bound that does as much.
        benchmarks : bool
            False marks no covariate.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        caption : bool
            False leaves off the title and the note, for a journal. ``ax.get_label()`` has their
            words either way.
        digits : int
            As in `summary`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from bksens.plots.curves import plot_robustness

        canvas, cache = canvas_on(ax, caption, digits), AnalysisCache(self._view, alpha)
        given = {"rho_a": rho_a, "rho_m": rho_m, "rho_y": rho_y}
        return plot_robustness(
            canvas, cache, effects, j, benchmarks, n_confounders, randomized, given, max_rho
        )

    @with_progress
    def plot_contour(
        self,
        *,
        effect: Any = "indirect",
        statistic: Literal["estimate", "t"] = "estimate",
        j: Any = None,
        k: Any = (1, 2, 3),
        benchmarks: bool = True,
        rho_a: float | Literal["rho_m"] | None = None,
        max_rho_m: float | None = None,
        max_rho_y: float | None = None,
        alpha: float = 0.05,
        n_confounders: int | None = None,
        ax: Axes | None = None,
        caption: bool = True,
        digits: int = 3,
    ) -> Axes:
        """Plot contours of the worst estimate or t over ``rho_m`` (across) and ``rho_y`` (up).

        The interval can cover 0 in the shaded region, and the estimate can reach 0 at the dashed
        line. Those two borders meet the diagonal at the robustness values.

        Parameters
        ----------
        effect : str or dict
            One effect. With several arms, name one, as in ``"Physician: indirect"``.
        statistic : {"estimate", "t"}
            What the contours show.
        j : str, int, list or dict, optional
            Up to six covariates to mark, named as in `benchmark`. By default, the strongest.
        k : float or list
            The multiples of their strength to mark.
        benchmarks : bool
            False marks no covariate.
        rho_a : float or "rho_m", optional
            The bound on the exposure: a number to hold it at, or "rho_m" to keep it equal to the
            bound on the mediators. By default 0 if randomized, and otherwise "rho_m".
        max_rho_m, max_rho_y : float, optional
            The ends of the axes. By default they are a little past the robustness values. If the
            interval's is far below the estimate's, the default axes have a square-root scale.
        alpha, n_confounders
            See `MediationResults`.
        ax, caption, digits
            As in `plot_robustness`.

        Returns
        -------
        matplotlib.axes.Axes

        Notes
        -----
        A point is at the ``rho_y`` of `benchmark`'s worst confounder, and on the contour of that
        confounder's own worst estimate, which the legend gives. So it lies past the zero line only
        if that estimate does. It is hollow if its own interval covers 0. Where ``rho_a`` is a
        number, the confounder has that bound on the exposure in place of a multiple.
        """
        from bksens.plots.contour import plot_contour

        canvas, cache = canvas_on(ax, caption, digits), AnalysisCache(self._view, alpha)
        ends = max_rho_m, max_rho_y
        return plot_contour(
            canvas, cache, effect, statistic, j, k, benchmarks, rho_a, ends, n_confounders
        )

    @with_progress
    def plot_benchmarks(
        self,
        j: Any = None,
        k: float = 1,
        *,
        effects: Any = PARTS,
        alpha: float = 0.05,
        randomized: bool | None = None,
        strength: Literal["estimated", "fixed"] = "estimated",
        limits: bool = True,
        ax: Axes | None = None,
        caption: bool = True,
        digits: int = 3,
    ) -> Axes:
        """Plot the worst estimate for one confounder k times as strong as each covariate.

        The points are `benchmark`, and the upright lines are the observed estimates. An unbounded
        value shows as an arrowhead at the edge.

        Parameters
        ----------
        j : str, int, list or dict, optional
            The covariates, as in `benchmark`. By default every term from the strongest down, or
            the strongest 20 if there are more.
        k : float
            The multiple of their strength.
        effects, alpha
            See `MediationResults`. Up to six effects.
        randomized, strength
            As in `benchmark_breakdown`.
        limits : bool
            False leaves out the confidence limits, as the paper's figure does.
        ax, caption, digits
            As in `plot_robustness`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from bksens.plots.benchmarks import plot_benchmarks

        canvas, cache = canvas_on(ax, caption, digits), AnalysisCache(self._view, alpha)
        limits = bool(flag("limits", limits))
        return plot_benchmarks(canvas, cache, effects, j, k, randomized, strength, limits)

    @with_progress
    def plot_breakdown(
        self,
        j: Any,
        *,
        effects: Any = PARTS,
        alpha: float = 0.05,
        randomized: bool | None = None,
        strength: Literal["estimated", "fixed"] = "estimated",
        max_k: float | None = None,
        ax: Axes | None = None,
        caption: bool = True,
        digits: int = 3,
    ) -> Axes:
        """Plot the worst estimate and its limit against the multiple of one covariate's strength.

        The curves are `benchmark`, and the markers on the zero line are `benchmark_breakdown`.

        Parameters
        ----------
        j : str, int or dict
            One covariate or one group, as in `benchmark`.
        effects : str, list or dict
            Up to six effects.
        alpha
            See `MediationResults`.
        randomized, strength
            As in `benchmark_breakdown`.
        max_k : float, optional
            The end of the axis. By default it is a little past the last marker.
        ax, caption, digits
            As in `plot_robustness`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from bksens.plots.curves import plot_breakdown

        canvas, cache = canvas_on(ax, caption, digits), AnalysisCache(self._view, alpha)
        return plot_breakdown(canvas, cache, effects, j, randomized, strength, max_k)

    @with_progress
    def plot_conditional(
        self,
        w: str,
        values: Any = None,
        *,
        effects: Any = "indirect",
        j: Any = None,
        k: float = 1,
        benchmarks: bool = True,
        rho_a: float | None = None,
        rho_m: float | None = None,
        rho_y: float | None = None,
        alpha: float = 0.05,
        n_confounders: int | None = None,
        randomized: bool | None = None,
        strength: Literal["estimated", "fixed"] = "estimated",
        ax: Axes | None = None,
        caption: bool = True,
        digits: int = 3,
    ) -> Axes:
        """Plot effects along a moderator, with their intervals and their worst cases.

        Strips beneath the curves show where each interval excludes 0 (the Johnson–Neyman regions),
        and the legend gives their ends. A moderator with levels gets an interval at each.

        Parameters
        ----------
        w : str
            The moderator.
        values : list, optional
            The levels to show, or the ends of a numeric moderator's range. By default, all that
            the data have.
        effects : str, list or dict
            Up to six effects.
        j : str, int or dict, optional
            The worst case is `benchmark`'s for this covariate or group. By default, the strongest.
        k : float
            The multiple of its strength.
        benchmarks : bool
            False draws no worst case, unless bounds are given.
        rho_a, rho_m, rho_y : float, optional
            Bounds, for `worst_case` in place of a benchmark. ``rho_a`` is 0 if randomized.
        alpha, n_confounders
            See `MediationResults`. A benchmark is always one confounder.
        randomized, strength
            As in `benchmark_breakdown`.
        ax, caption, digits
            As in `plot_robustness`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from bksens.plots.conditional import plot_conditional

        canvas, cache = canvas_on(ax, caption, digits), AnalysisCache(self._view, alpha)
        given = {"rho_a": rho_a, "rho_m": rho_m, "rho_y": rho_y}
        options = effects, j, k, benchmarks, given, n_confounders, randomized, strength
        return plot_conditional(canvas, cache, w, values, *options)

    @with_progress
    def plot_paths(
        self, *, alpha: float = 0.05, ax: Axes | None = None, caption: bool = True, digits: int = 3
    ) -> Axes:
        """Draw the path diagram, with the coefficients a, b, c′ and d, and the moderators.

        It holds up to 8 parallel mediators or 4 in a chain, and up to 6 treated arms.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. A path whose intervals all cover 0 is dashed.
        ax, caption, digits
            As in `plot_robustness`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from bksens.plots.diagram import plot_paths

        return plot_paths(canvas_on(ax, caption, digits), AnalysisCache(self._view, alpha))
