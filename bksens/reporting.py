"""The methods of the results that show them: tables, words, plots and the report."""


class Reporting:
    """The presentation methods of `MediationResults`."""
