"""The moments of a model with a link, had one covariate been left out of it."""

from __future__ import annotations

from functools import partial

import numpy as np

from bksens.effects.moments import Moments, Replication
from bksens.linalg import gram_factor
from bksens.regression.basis import Basis
from bksens.regression.checked import CheckedDesign
from bksens.regression.families import LinkFamily
from bksens.regression.latent import LatentOutcome, Separated


def without_covariate(
    checked: CheckedDesign, latent: Basis, columns: tuple[int, ...]
) -> Moments | None:
    """Three versions: as fitted; without it, but with the same latent outcome; and fitted again.

    ``latent`` is the completed model's basis, and ``columns`` are positions in the design.
    """
    family, k, omitted = checked.family, latent.n_targets, 1 + np.searchsorted(latent.kept, columns)
    assert isinstance(family, LinkFamily) and latent.means is not None
    span = np.linalg.qr(np.delete(latent.factor[:-1, :-1], omitted, axis=0).T)[0]
    span *= np.sign(span[0, 0])
    try:
        short = LatentOutcome.fit(checked.basis, partial(family.likelihood, checked.design), span)
    except Separated:
        return None
    factors = [latent.target_factor]
    for basis in (latent, short.basis):
        # Independent noise in a column's place leaves it out, and keeps the System's shape.
        factor = np.pad(basis.factor, [(0, 0), (0, len(omitted))])
        factor[omitted] = np.eye(len(omitted), factor.shape[1], basis.width)
        lower = gram_factor(factor)[-k:, -k:]
        factors.append(lower * np.sign(np.diag(lower)))
    return Moments(np.stack(factors), Replication.of(2, 1.0), np.tile(latent.means[-k:], (3, 1)))
