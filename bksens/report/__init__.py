"""A fit -> sentences and tables -> text, HTML, LaTeX and Word."""

from bksens.report.sections import Summary

__all__ = ["Summary"]
