"""Models that Stable-Baselines3's `save` wrote name their policy by a path that has since moved."""

import io
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from packaging.version import Version

import policies
from ranslice_gym.sb3 import RanSliceQuotaVecEnv, RanSliceVecEnv
from tests.stored.add_samples import STORED

SAVED = STORED / "release-c71eb4a" / "pickles"


def environments(policy):
    if policy == "SlicePolicy":
        return RanSliceQuotaVecEnv(2, "two-cells", reward="cost", fidelity="averaged")
    return RanSliceVecEnv(2, "two-cells", observe_channels=True)


@pytest.mark.parametrize("policy", ["GraphPolicy", "MeanFieldPolicy", "SlicePolicy"])
def test_a_model_that_the_release_saved_acts_as_it_did_and_learns_on(policy):
    kept = dict(np.load(SAVED / "steps.npz"))
    for library in ("gymnasium", "numpy", "stable-baselines3"):
        if Version(version(library)) < Version(str(kept[f"versions/{library}"])):
            pytest.skip(f"pickled with a later {library}")
    algorithm = policies.BranchPI if policy == "SlicePolicy" else policies.GraphPG
    model = algorithm.load(SAVED / policy, environments(policy))
    assert type(model.policy) is algorithm.policy_aliases[policy]
    actions = model.predict(kept[f"{policy}/observations"], deterministic=True)[0]
    np.testing.assert_allclose(actions, kept[f"{policy}/actions"], atol=1e-5)
    before = model.policy.parameters_to_vector()
    assert (model.learn(8).policy.parameters_to_vector() != before).any()


def test_a_users_own_policy_comes_back_from_an_open_file():
    class Mine(policies.GraphPG.policy_aliases["GraphPolicy"]):
        pass

    file = io.BytesIO()
    policies.GraphPG(Mine, environments("GraphPolicy")).save(file)
    assert type(policies.GraphPG.load(file).policy).__name__ == "Mine"
    assert not file.closed


def test_a_file_that_is_no_model_is_refused():
    Path("model.zip").write_text("no model")
    with pytest.raises(ValueError, match="wasn't a zip-file"):
        policies.GraphPG.load("model.zip")
