"""A fit -> sentences and tables -> text, HTML, LaTeX and Word."""

from bksens.report.summary import Summary

__all__ = ["Summary"]
