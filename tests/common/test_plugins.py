import subprocess
import sys
from importlib import metadata

import pytest

from rolandic.common import user_code
from rolandic.common.errors import UserError
from rolandic.data.source import SOURCES, Source
from rolandic.models import config
from rolandic.models.config import FAMILIES
from rolandic.models.decoder import Decoder
from tests.support.spine import config_of


@pytest.fixture
def install(monkeypatch):
    def offer(*points):
        found = [metadata.EntryPoint(name, value, "rolandic.models") for name, value in points]
        monkeypatch.setattr(metadata, "entry_points", lambda group: found)
        user_code.installed.cache_clear()

    yield offer
    user_code.installed.cache_clear()


def test_the_tables_name_real_classes():
    assert all(SOURCES.load(name, Source) for name in SOURCES.built_in)
    for family in FAMILIES.built_in:
        assert (family in config.NETWORK_FAMILIES) == FAMILIES.load(family, Decoder).takes_recipe


def test_looking_up_a_family_imports_no_torch():
    script = (
        "import sys; from rolandic.models.precedence import parse_model; "
        "model = parse_model('eegnet', {'family': 'eegnet'}); "
        "sys.exit(not (model.key and model.takes_recipe) or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("name", ["decoder", "families", "networks", "os:system", "csp.csp", ""])
def test_only_a_registered_name_is_a_family(name):
    with pytest.raises(UserError, match="unknown model family"):
        FAMILIES.load(name, Decoder)


def test_a_package_adds_a_family_but_replaces_none_of_ours(install):
    eegnet = FAMILIES.built_in["eegnet"]
    install(("mine", eegnet), ("csp", eegnet))
    assert config_of({"family": "mine"}).takes_recipe
    assert FAMILIES.load("csp", Decoder).__name__ == "Csp"


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["not_installed:Net"], "fails to load"),
        (["json:Missing"], "fails to load"),
        (["json:JSONDecoder"], "is not a Decoder"),
        (["one:Net", "other:Net"], "more than once"),
    ],
)
def test_a_faulty_entry_point_is_explained(install, targets, message):
    install(*(("mine", target) for target in targets))
    with pytest.raises(UserError, match=message):
        FAMILIES.load("mine", Decoder)
