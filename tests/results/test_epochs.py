import pytest

from rolandic.results.epochs import epoch_limit
from tests.support.spine import config_of


@pytest.mark.parametrize(
    ("config", "cap", "limit"),
    [
        ({}, None, 1500),
        ({}, 20, 20),
        ({"max_epochs": 10, "recipe": {"max_epochs": 30}}, 20, 10),
        ({"recipe": {"stopping": "none", "max_epochs": 30}}, None, None),
        ({"recipe": {"stopping": "none", "max_epochs": 30}}, 30, None),
        ({"recipe": {"stopping": "none", "max_epochs": 30}}, 20, 20),
    ],
)
def test_a_limit_is_what_ends_a_training_before_its_recipe_would(config, cap, limit):
    assert epoch_limit(config_of("fbcnet", **config), cap, "classes") == limit
