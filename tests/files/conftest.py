import warnings

import pytest

from bksens import BksensError, design
from bksens.cli.data import load
from bksens.cli.model import one_or_several
from bksens.cli.output import in_flags, warning_lines
from bksens.cli.parser import parse_arguments

MODEL = ("--outcome", "y", "--exposure", "a", "--mediators", "m")


class Reader:
    """Reads y, a and m from a path or a file's content, by the command's flags and in its words."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = ""

    def frame(self, source, *flags, then=lambda frame, _: frame):
        if isinstance(source, str | bytes):
            path = self.folder / "study.csv"
            path.write_bytes(source.encode() if isinstance(source, str) else source)
            source = path
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            arguments = parse_arguments([str(source), *MODEL, *flags])
            result = then(load(arguments), arguments)
        self.notes = "\n".join(warning_lines(caught))
        return result

    def design(self, source, *flags):
        def build(frame, arguments):
            arms = {"treated": one_or_several(arguments.treated), "control": arguments.control}
            return design.from_arrays(
                frame.y, frame.a, frame.m, frame[arguments.covariates], **arms
            )

        return self.frame(source, *flags, then=build)

    def __call__(self, source, *flags):
        frame = self.frame(source, *flags).astype(object)
        return frame.where(frame.notna(), None).to_dict("list")

    def error(self, source, *flags):
        with pytest.raises(BksensError) as caught:
            self.design(source, *flags)
        return in_flags(caught.value)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)
