"""Labelled answers as text, LaTeX, HTML and plots. Only `plots` imports matplotlib."""

from bksens.report.summary import Summary

__all__ = ["Summary"]
