"""Compares a `Result` with its JSON."""

import dataclasses
import math

import numpy as np


def assert_mirrors_json(result):
    """Every key of the JSON is an attribute, with the same value."""
    for key, expected in result.to_dict().items():
        _assert_same(getattr(result, key), expected, key)


def _assert_same(found, expected, place):
    if dataclasses.is_dataclass(found):
        # An agent's `pid` is in the JSON alone.
        expected = {key: value for key, value in expected.items() if key != "pid"}
        found = {key: getattr(found, key) for key in expected}
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), place
        for key in expected:
            _assert_same(found[key], expected[key], f"{place}.{key}")
    elif isinstance(found, np.ndarray):
        np.testing.assert_array_equal(found, np.array(expected, dtype=float), err_msg=place)
    elif isinstance(found, float) and math.isnan(found):
        assert expected is None, place
    else:
        assert found == expected, place
