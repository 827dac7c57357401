"""Results stored in every released format still open, whole."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from qifsurvey import WeightedQIFResults
from qifsurvey.models.storage import FORMAT
from tests.stored.make import facts

FILES = sorted(Path(__file__).parent.glob("format*/*.pickle"))


def test_every_format_has_files():
    assert {path.parent.name for path in FILES} == {f"format{i + 1}" for i in range(FORMAT)}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_results_give_the_same_numbers(path):
    expected = json.loads(path.with_name("expected.json").read_text())[path.name]
    results = WeightedQIFResults.load(path)
    found = facts(results, whole="no-data" not in path.name)
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-6, atol=1e-12, err_msg=name)
    assert "Design df" in results.summary().as_text()
