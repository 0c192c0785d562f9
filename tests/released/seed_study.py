"""The pins notice a change in any constant of the seed. Run with `make seed-study`."""

import pytest

from bksens import seed_constants
from tests.released import record
from tests.test_released import departures


@pytest.mark.parametrize("name", record.v0_2_0.CROSSES)
def test_a_pin_notices_a_change_in_each_constant_of_the_seed(name, monkeypatch):
    case, value = record.v0_2_0.CROSSES[name]
    monkeypatch.setattr(seed_constants, name, value)
    assert departures("0.2.0", case, fitted=record.fitted.__wrapped__)
