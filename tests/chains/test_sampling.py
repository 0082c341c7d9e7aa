import json

import numpy as np
import pytest

from fdmix.chains import Sampling


@pytest.mark.parametrize("make", [int, np.int32, np.random.default_rng, np.random.SeedSequence])
def test_every_kind_of_seed_settles_to_a_repeatable_number(make):
    first, again, other = (Sampling(seed=make(seed)) for seed in (1, 1, 2))
    assert first == again != other
    assert Sampling.from_dict(json.loads(json.dumps(first.to_dict()))) == first


def test_no_seed_gives_a_new_one_each_time():
    assert Sampling().seed != Sampling().seed


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("draws", 0, ValueError),
        ("draws", 10.5, TypeError),
        ("tune", -1, ValueError),
        ("chains", 10**6, ValueError),
        ("thin", True, TypeError),
        ("seed", -1, ValueError),
        ("seed", "1", TypeError),
    ],
)
def test_bad_settings_are_named(name, value, error):
    with pytest.raises(error, match=f"{name} must be .* not {value!r}"):
        Sampling(**{name: value})
