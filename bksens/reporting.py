"""The methods of the results that show them: tables, words, plots and the report."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from bksens.report import Summary, sections, sentences
from bksens.report.answers import Findings

if TYPE_CHECKING:
    from bksens.results import MediationResults


class Reporting:
    """The presentation methods of `MediationResults`."""

    @property
    def _shown(self) -> MediationResults:
        return cast("MediationResults", self)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, the effects, their robustness values and the strongest covariate's benchmark.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            It prints as text and shows as HTML in a notebook. It has ``as_text()``, ``as_html()``
            and ``as_latex()``.

        Examples
        --------
        >>> print(iron.summary())
        Baron-Kenny mediation, with its sensitivity to unmeasured confounding
        ...
        direct       0.221 ...
        indirect     0.138 ...
        """
        return sections.of_mediation(Findings.of(self._shown, alpha))

    def interpret(self, alpha: float = 0.05) -> str:
        """A paragraph for a paper: the robustness values, a benchmark and the assumptions.

        It passes no verdict, since how much confounding is plausible is the reader's judgement.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        str

        Examples
        --------
        >>> "to 0 takes a strength of 0.267" in iron.interpret()
        True
        """
        return sentences.interpretation(Findings.of(self._shown, alpha))
