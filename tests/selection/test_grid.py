import pytest

from fdmix.selection.grid import expand


def test_lists_give_every_combination():
    models = expand({"joint": [True, False], "mean": ("t", {"y1": "1"})})
    assert list(models.items()) == [
        (0, {"joint": True, "mean": "t"}),
        (1, {"joint": True, "mean": {"y1": "1"}}),
        (2, {"joint": False, "mean": "t"}),
        (3, {"joint": False, "mean": {"y1": "1"}}),
    ]


def test_settings_keep_their_names_or_get_numbers():
    named = {"default": {}, "separate": {"joint": False}}
    assert expand(named) == named
    assert expand(list(named.values())) == {0: {}, 1: {"joint": False}}


@pytest.mark.parametrize(
    ("grid", "error", "message"),
    [
        ("joint", TypeError, "dict of lists"),
        ({}, ValueError, "empty"),
        ({"mean": []}, ValueError, r"grid\['mean'\] is empty"),
        ({"mean": "age"}, TypeError, r"as in \['age'\]"),
        (["age"], TypeError, "holds 'age'"),
        ({"pve": [0.9]}, TypeError, "'pve' is not a setting"),
        ({"checkpoint": ["a"]}, TypeError, "'checkpoint' is not a setting"),
        (dict.fromkeys(["draws", "tune", "seed"], range(1000)), ValueError, "over the limit"),
    ],
)
def test_a_bad_grid_is_explained(grid, error, message):
    with pytest.raises(error, match=message):
        expand(grid)
