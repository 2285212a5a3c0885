import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rolandic.cli.main import COMMANDS


@pytest.fixture
def complete(rolandic, monkeypatch):
    def complete(line):
        monkeypatch.setenv("COMP_LINE", line)
        outcome = rolandic("-sc", "query=bash")
        assert (outcome.status, outcome.err) == (0, "")
        return outcome.out.split()

    return complete


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("rolandic ben", ["benchmark"]),
        ("rolandic benchmark mod", ["model.", "model="]),
        ("rolandic benchmark experiment=fb", ["experiment=fbcnet_ablation"]),
        ("rolandic benchmark 'model=[fbcnet,csp_l", ["model=[fbcnet,csp_lda"]),
        ("rolandic benchmark model=csp_lda model.", ["model.csp_lda."]),
        ("rolandic benchmark dataset=files dataset.ro", ["dataset.root="]),
        ("rolandic benchmark model=nonsense task.sh", ["task.shuffle="]),
        ("rolandic benchmark task.shuffle=", ["task.shuffle=false", "task.shuffle=true"]),
        ("rolandic benchmark hydra/launcher=j", ["hydra/launcher=joblib"]),
        ("rolandic train ~recipe.sto", ["~recipe.stopping="]),
        ("rolandic train --fr", ["--from"]),
        ("rolandic train --from ", []),
        ("rolandic train out=", []),
        ("rolandic nonsense ", []),
    ],
)
def test_a_word_is_completed(complete, line, expected):
    assert complete(line) == expected


def test_every_command_completes_its_flags(complete):
    assert all(complete(f"rolandic {command} --he") == ["--help"] for command in COMMANDS)


def test_the_users_own_configs_are_offered(complete):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/mine.yaml").write_text("mine: {family: csp}")
    assert complete("rolandic train --config-dir conf model=mi") == ["model=mine"]


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_bash_gets_only_what_follows_the_equals_sign(rolandic):
    script = f"""
        rolandic() {{ "{sys.executable}" -m rolandic "$@"; }}
        {rolandic("benchmark", "-sc", "install=bash").out}
        COMP_LINE="rolandic train model=csp_l" COMP_POINT=26 COMP_WORDS=(rolandic)
        _rolandic
        printf '%s|' "${{COMPREPLY[@]}}"
    """
    assert subprocess.check_output(["bash", "-c", script], text=True) == "csp_lda |"
    assert "install=bash" in rolandic("-sc", "install=cmd").err
