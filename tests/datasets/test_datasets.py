import importlib.util

import pytest

from bksens import BaronKenny, BksensError, datasets


def test_the_iron_study_has_its_arms_and_loads_in_silence(capsys):
    assert set(datasets.load_chong()["treatment"]) == {"Physician", "Placebo"}
    assert set(datasets.load_chong(full=True)["treatment"]) == {"Physician", "Placebo", "Soccer"}
    assert capsys.readouterr() == ("", "")


def test_without_its_package_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(BksensError, match="pip install sreg"):
        datasets.load_chong()


@pytest.mark.parametrize("p", [1, 4])
def test_a_large_simulation_recovers_its_design(p):
    data = datasets.simulate(200_000, p, r2_am=0.5, r2_my=0.1, rng=0)
    results = BaronKenny(data["y"], data["a"], data.filter(like="m")).fit("nonrobust")
    assert results.params.to_dict() == pytest.approx(data.attrs["effects"], abs=0.015)
    strengths = results.reference_r2().max(axis=1)[["m ~ a", "y ~ m | a"]]
    assert strengths.tolist() == pytest.approx([0.5, 0.1], abs=0.005)


def test_bad_designs():
    with pytest.raises(BksensError, match="r2_am has the value 1"):
        datasets.simulate(r2_am=1)
    with pytest.raises(BksensError, match="n_mediators=0"):
        datasets.simulate(n_mediators=0)
