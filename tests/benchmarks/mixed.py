"""The spread of `within=` beside that of lme4's stacked model, on the same samples.

Run `python -m tests.benchmarks.mixed`. It needs R with lme4, and takes about five minutes.
"""

import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bksens import BaronKenny, InferenceWarning
from tests.benchmarks.coverage_levels import ClusteredPopulation, sample

SCRIPT = Path(__file__).parents[1] / "reference" / "stacked.R"
SAMPLES = 200


def ours(data, effects):
    model = BaronKenny.from_formula(
        "y ~ a + m + x", data, exposure="a", mediators="m", within="cluster"
    )
    return model.fit("jackknife").summary_frame(effects=effects)["estimate"]


def compare(design):
    population = ClusteredPopulation(design, 0)
    samples = [sample(population.layout, np.random.default_rng(i)) for i in range(SAMPLES)]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "samples.csv")
        pd.concat(samples, keys=range(SAMPLES), names=["sample", "row"]).to_csv(file)
        printed = subprocess.run(["Rscript", SCRIPT, file], capture_output=True, check=True).stdout
    theirs = pd.read_csv(io.BytesIO(printed))
    own = pd.DataFrame([ours(each, list(theirs)) for each in samples], index=theirs.index)
    table = {
        "mean": own.mean(),
        "lme4's mean": theirs.mean(),
        "spread over lme4's": own.std() / theirs.std(),
        "difference over spread": (own - theirs).std() / own.std(),
    }
    print(
        f"{design}: {population.effects().round(3)}\n{pd.DataFrame(table).round(3).to_string()}\n"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", InferenceWarning)
    for sizes in ("150 of 3 to 7", "40 of 10 to 30"):
        compare(f"within, {sizes}, covarying")
