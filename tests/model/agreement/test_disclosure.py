"""What `check` says that a part will disclose follows from that part."""

import pytest

from pushpull_net.model.agreement import load_agreement
from pushpull_net.model.agreement.disclosure import disclosure
from tests.model.agreement.samples import AGREEMENT, PART, changed


def said(own, agreed=None):
    agreement = load_agreement(changed(AGREEMENT, agreed or {}))
    found = disclosure(agreement.part("gas", changed(PART, own)), is_named=True)
    return {audience: " ".join(sentences) for audience, sentences in found.items()}


def test_it_names_what_the_part_uses_and_nothing_else():
    plain = said({})
    assert "minimises, and which entries it uses of: demand." in plain["server"]
    for absent in ("reserve", "gradient", "smooth", "headings", "sparsity", "partly reduced"):
        assert absent not in " ".join(plain.values())

    richer = said({"minimize": None, "maximize": "-abs(p - x[1])", "terms.reserve": "sqrt(p)"})
    assert "maximises, and which entries it uses of: x, demand, reserve." in richer["server"]
    assert "uses abs, which is not smooth" in richer["server"]
    assert "its terms in demand, reserve; its gradient in x;" in richer["neighbours"]
    assert "every agent can read its gradient in x" in richer["limits"]


@pytest.mark.parametrize(
    ("terms", "sentences"),
    [
        ({"demand": "p"}, ["itself gives its values: p in demand."]),
        ({"reserve": "q", "demand": "sum(q)"}, ["itself gives its values: q in reserve."]),
        ({"reserve": "q - load"}, ["follows its values: q in reserve."]),
        ({"demand": "-p"}, ["follows its values: p in demand."]),
        ({"demand": "p", "reserve": "load"}, ["itself gives its values: p in demand.", "as it is: reserve."]),
        ({"demand": "p + q[0]", "reserve": "x"}, []),
    ],
)
def test_it_names_a_term_that_shows_a_private_number(terms, sentences):
    text = said({"variables.q": {"size": 2}, "terms": terms})["neighbours"]
    assert text.count("A term") == len(sentences)
    assert all(sentence in text for sentence in sentences)


def test_a_long_horizon_shows_its_pattern_and_a_partly_reduced_part():
    hours = 1200
    battery = {
        "variables": {"level": {"size": hours + 1, "lower": 0}, "p": {"size": hours}},
        "minimize": "sum_squares(p)",
        "subject_to": "level[1:] == level[:-1] - p",
    }
    found = said(battery, {"constraints.demand.size": hours})
    assert "sparsity pattern" in found["server"] and "partly reduced" in found["neighbours"]


def test_a_tables_headings_are_mentioned(tmp_path):
    (tmp_path / "cost.csv").write_text("linear,square\n1,2\n")
    assert "Hashes of its tables' headings" in said({"data.cost": tmp_path / "cost.csv"})["server"]
