import warnings

import pytest

from bksens import BksensError
from bksens.cli.arguments import parse_arguments
from bksens.cli.loading import load

MODEL = ("--outcome", "y", "--exposure", "a", "--mediators", "m")


class Reader:
    """Loads the columns y, a and m from a path or from a file's content, and keeps the notes."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = ""

    def variables(self, source, *flags):
        if isinstance(source, str | bytes):
            path = self.folder / "study.csv"
            path.write_bytes(source.encode() if isinstance(source, str) else source)
            source = path
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            variables = load(parse_arguments([str(source), *MODEL, *flags]))
        self.notes = "\n".join(str(each.message) for each in caught)
        return variables

    def __call__(self, source, *flags):
        frame = self.variables(source, *flags).measures.astype(object)
        return frame.where(frame.notna(), None).to_dict("list")

    def error(self, source, *flags):
        with pytest.raises(BksensError) as caught:
            self.variables(source, *flags)
        return str(caught.value)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)
