"""A unit's key covers the code that computes its result, and no other."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module, metadata
from pathlib import Path

import pytest

from rolandic.common import code_digest, frozen_code
from rolandic.common.user_code import load_factory
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from tests.support.manual import ROOT, write_files
from tests.support.spine import TASK, config_of

PRINT_KEYS = """
from rolandic.models.precedence import parse_model
for family in ("csp", "tangent"):
    print(parse_model("model", {"family": family}).key)

from rolandic.config.options import Preprocess, Protocol, tasks_from, TrialLoader
from rolandic.data.source import open_source
(task,) = tasks_from({"task": {"classes": ["left_hand", "right_hand"]}}, Protocol())
source = open_source({"source": "sim_bimanual", "name": "simulated"})
print(TrialLoader(source, task, Preprocess()).key("1"))
"""


def test_an_edit_changes_the_keys_of_just_what_it_computes(tmp_path):
    package = shutil.copytree(
        ROOT / "src/rolandic", tmp_path / "rolandic", ignore=shutil.ignore_patterns("__pycache__")
    )

    def keys_after_editing(*pattern):
        for file in (next(package.rglob(name)) for name in pattern):
            file.write_text(file.read_text() + "\nEDITED = True\n")
        environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", PRINT_KEYS], env=environment).split()

    csp, tangent, trials = keys_after_editing()
    assert keys_after_editing("display.py", "inspect.py") == [csp, tangent, trials]
    edited = keys_after_editing("riemann.py")
    assert not {csp, tangent} & set(edited)
    assert not set(edited[:2]) & set(keys_after_editing("metrics.py"))
    assert keys_after_editing()[2] == trials != keys_after_editing("edf.py")[2]


def test_an_edit_to_an_outside_source_changes_the_key_of_its_trials(tmp_path, monkeypatch):
    (file := tmp_path / "own_cap.py").write_text(
        "from rolandic.data.simulation.eeg import SimulatedBimanual\n"
        "class Cap(SimulatedBimanual): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    loader = TrialLoader(import_module("own_cap").Cap(source="cap", name="cap"), TASK, Preprocess())
    before = loader.key("1")
    file.write_text(file.read_text() + "EDITED = True")
    assert loader.key("1") != before


PROJECT = {
    "net.py": "from layers.blocks import (\n  Block,\n)\nimport importlib\n"
    "heads = importlib.import_module('heads')  # important: see plots",
    "heads.py": "",
    "layers/blocks.py": "from .norms import Norm",
    "layers/norms.py": "",
    "plots.py": "import net",
}


def project_key(folder, **changes):
    write_files(PROJECT | changes, folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", list(sys.path))  # each project is as in a process of its own
        key = config_of({"family": "torch_module", "factory": f"{folder}/net.py:Net"}).key
    for name in ("layers", "layers.blocks", "layers.norms"):
        sys.modules.pop(name, None)
    return key


@pytest.mark.parametrize("edited", PROJECT)
def test_a_key_follows_the_content_of_the_files_that_a_network_uses(edited, tmp_path):
    before = project_key(tmp_path / "here")
    after = project_key(tmp_path / "moved", **{edited: PROJECT[edited] + "\nEDITED = True"})
    assert (after == before) == (edited == "plots.py")


@pytest.mark.parametrize("edited", ["shared/blocks.py", "helpers.py"])
def test_a_key_follows_links_and_a_folder_further_up_that_is_put_on_the_path(edited, tmp_path):
    net = "import sys\nsys.path.append('..')\nimport helpers, lab.linked.blocks"
    write_files(
        {"nets/net.py": net, "nets/lab/a.py": "", "shared/blocks.py": "", "helpers.py": ""},
        tmp_path,
    )
    (tmp_path / "nets/lab/linked").symlink_to(tmp_path / "shared")
    (tmp_path / "nets/lab/loop").symlink_to(tmp_path / "nets/lab")
    config = {"family": "torch_module", "factory": f"{tmp_path}/nets/net.py:Net"}
    before = config_of(config).key
    (tmp_path / edited).write_text("EDITED = True")
    assert config_of(config).key != before


def test_a_key_holds_the_values_in_use_however_they_were_given():
    usual = config_of("fbcnet", stopping="none").key
    assert config_of("fbcnet", stopping="none", lr=0.001, patience=3).key == usual
    assert config_of("fbcnet", stopping="none", lr=0.002).key != usual


def test_an_edit_to_a_package_on_the_path_changes_the_key(tmp_path, monkeypatch):
    files = {"pack/__init__.py": "", "pack/net.py": "from . import layers", "pack/layers.py": ""}
    write_files(files, tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    config = {"family": "torch_module", "factory": "pack.net:Net"}
    before = config_of(config).key
    Path(tmp_path, "pack/layers.py").write_text("Layer = 1")
    assert config_of(config).key != before


@pytest.mark.parametrize(
    ("net", "kept"),
    [
        ("import sys\nsys.path.append('{root}/project')\nimport helpers", ["helpers.py"]),
        ("import sys\nsys.path.append('../lib')\nimport far", ["lib/far.py"]),
        ("def later():\n    from pack import a", ["nets/pack/__init__.py", "nets/pack/a.py"]),
        (
            "import importlib\nblock = lambda kind: importlib.import_module(f'pack.{{kind}}')",
            ["nets/pack/__init__.py", "nets/pack/a.py", "nets/pack/b.py"],
        ),
        ("import secrets, data  # import helpers", []),
    ],
)
def test_only_the_files_that_are_imported_count(net, kept, tmp_path):
    others = ".venv/lib/big.py", "nets/secrets.py", "nets/data/make.py", "helpers.py", "lib/far.py"
    package = (f"nets/pack/{name}.py" for name in ("__init__", "a", "b"))
    files = dict.fromkeys([*others, *package], "") | {"nets/net.py": net.format(root=tmp_path)}
    write_files(files, project := tmp_path / "project")
    found = code_digest.code_at(project / "nets/net.py").contents
    assert set(found) == {project / name for name in ("nets/net.py", *kept)}


def test_two_projects_each_run_their_own_module_of_one_name(tmp_path):
    idea = "import twin_helper\ndef value():\n    return twin_helper.VALUE"
    for name in "ab":
        write_files({"idea.py": idea, "twin_helper.py": f"VALUE = '{name}'"}, tmp_path / name)
    with frozen_code.frozen():
        assert [load_factory(f"{tmp_path}/{name}/idea.py:value")() for name in "aba"] == [*"aba"]


def test_a_child_process_runs_the_code_that_its_parent_first_read(tmp_path):
    idea = "def end():\n    from late_helper import STATUS\n    raise SystemExit(STATUS)"
    write_files({"idea.py": idea, "late_helper.py": "STATUS = 7"}, tmp_path)
    with frozen_code.frozen():
        end = load_factory(f"{tmp_path}/idea.py:end")
        write_files({"idea.py": "", "late_helper.py": "STATUS = 9"}, tmp_path)
        with frozen_code.passed_to_children():
            (child := multiprocessing.get_context("spawn").Process(target=end)).start()
            child.join()
    assert child.exitcode == 7


def test_a_worker_that_outlives_a_command_runs_the_code_of_each(tmp_path):
    idea = "def value(_):\n    from late_value import VALUE\n    return VALUE"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        for value in (1, 2):
            write_files({"idea.py": idea, "late_value.py": f"VALUE = {value}"}, tmp_path)
            with frozen_code.frozen():
                function = load_factory(f"{tmp_path}/idea.py:value")
                write_files({"late_value.py": "VALUE = 0"}, tmp_path)
                assert worker.submit(function, frozen_code.SameCode()).result() == value


def test_in_one_process_an_edit_to_an_imported_file_renews_the_key_and_the_code(tmp_path):
    term = "from strength_of_a_term import STRENGTH\ndef term(step):\n    return STRENGTH"
    keys, values, target = set(), [], f"{tmp_path}/idea.py:term"
    for strength in (1, 200):
        write_files({"idea.py": term, "strength_of_a_term.py": f"STRENGTH = {strength}"}, tmp_path)
        keys.add(config_of("fbcnet", terms=[{"_target_": target}]).key)
        values.append(load_factory(target)(None))
    assert (len(keys), values) == (2, [1, 200])


@pytest.mark.parametrize(
    ("library", "counts"), [("torch", True), ("scikit-learn", True), ("matplotlib", False)]
)
def test_a_new_release_of_a_library_that_computes_changes_the_key(library, counts, monkeypatch):
    def key():
        code_digest._version.cache_clear()
        code_digest.our_code.cache_clear()
        return config_of({"family": "csp"}).key

    version = metadata.version
    with monkeypatch.context() as patch:
        patch.setattr(metadata, "version", lambda name: version(name) + "1" * (name == library))
        upgraded = key()
    assert (upgraded != key()) == counts
