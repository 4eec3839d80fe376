"""Users pickle scikit-learn estimators. These critics, with their rules and features, were pickled by version 0.3.0."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.toys import random_transitions


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_each_predicts_what_it_did_and_goes_on_learning():
    stored = pickle.loads((Path(__file__).parents[1] / "fixtures/v3_estimators.pkl").read_bytes())
    assert len(stored["critics"]) == 5
    for name, critic in stored["critics"].items():
        before = critic.predict(stored["states"])
        np.testing.assert_allclose(before, stored["values"][name], rtol=1e-5)
        critic.partial_fit(random_transitions(width=3, seed=1))
        assert not np.array_equal(critic.predict(stored["states"]), before)
