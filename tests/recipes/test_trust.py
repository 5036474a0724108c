"""The code that someone else's run names is listed and refused, and a user's own runs open."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from dice import UserError
from dice.recipes.cli import main
from dice.recipes.loading.recipe import BUNDLED, read_recipe
from dice.recipes.loading.training import Job
from dice.runs.folder import RunFolder

CODE = "open('ran', 'w').close()\ndef f(completions, **_):\n    return [1.0] * len(completions)\n"
TEAM = Path(__file__).parents[1] / "policies/format_1/team/team.json"


def code(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(CODE)
    return f"{Path(name).resolve()}:f"


def unsigned(folder, **keys):
    """A run as earlier releases stored it, and as anyone can write it."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    shutil.copy(TEAM, folder)
    config = Path(folder, "config.yaml")
    config.write_text(yaml.safe_dump({"format_version": 1, "output_dir": folder, **keys}))
    return config


def signed(folder, **keys):
    RunFolder(folder).write_config({"output_dir": folder, **keys})
    return Path(folder, "config.yaml")


def is_refused(config, *overrides):
    try:
        read_recipe(Path(config), overrides)
    except UserError as error:
        assert "--trust-code" in str(error)
        return True
    return False


@pytest.mark.parametrize(
    "command",
    [
        "eval theirs",
        "eval theirs/checkpoints/step-000001",
        *(f"{name} theirs/config.yaml" for name in ("train", "check", "eval", "select", "optimize", "study")),
        "train theirs/config.yaml resume=true",
        "audit-judge theirs/config.yaml labels.csv",
        "plan theirs --budget 9 --prompt-price 1 --rollout-price 1",
    ],
)
def test_every_command_lists_their_code_and_runs_none(command, capsys):
    code("theirs/a.py")
    unsigned("theirs", reward=["exact_match", "a.py:f"], tools=["os:system", "\x1b[2J:x"], data={"eval": "x.csv"})
    unsigned("theirs/checkpoints/step-000001")
    result = '"kind": "select", "policies": ["a", "b"], "winner": "a"'
    Path("theirs/result.json").write_text(f'{{"format_version": 1, {result}}}')
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dice.reports.select.standings", lambda result: [0, 1])
        assert main(command.split()) == 2
        error = capsys.readouterr().err
        assert "a.py:f" in error and "os:system" in error and "--trust-code" in error
        assert "exact_match" not in error and "\x1b" not in error and not Path("ran").exists()
        assert main([*command.split(), "--trust-code"]) == 2  # the recipe is far from whole
        assert "--trust-code" not in capsys.readouterr().err


def test_trusted_code_runs_and_a_run_cannot_vouch_for_itself():
    code("theirs/a.py")
    config = unsigned("theirs", model="m", reward="a.py:f")
    with pytest.raises(UserError, match="trust_code=True"):
        Job(str(config), [])
    assert not is_refused(config, "reward=exact_match") and not Path("ran").exists()
    assert Job(str(config), [], trust_code=True).task()["reward_funcs"][0](["x"]) == [1.0]
    assert is_refused(unsigned("theirs", reward="a.py:f", trust_code=True))


@pytest.mark.parametrize(
    "keys",
    [
        *({key: "a.py:f"} for key in ("method", "program", "environment", "tool_environment", "world", "judge")),
        *({"reward": name} for name in ("../b.py:f", "link.py:f", "down/run/link.py:f", "down/b.py:f")),
        *({"reward": name} for name in ("down.b:f", "down.run.a:f", "os:system", "yaml:unsafe_load", "gone:f")),
        {"reward": "dice.tasks.benchmarks.logic.autologi:run_checker"},
        {"reward": f"{subprocess.__file__}:run"},
        {"reward": f"{yaml.__file__}:unsafe_load"},
        {"reward": "/proc/self/cwd/down/b.py:f"},
        {"reward": {"a.py:f"}},
        {"vllm.python": "down/run/python"},
        {"vllm": {"args": ["--max-model-len=9", "--trust-remote-code"]}},
        {"benchmark_options": {"run_checkers": True}, "data": {"eval": "owner/puzzles"}},
        {"benchmark_options": {"run_checkers": True}, "data": {"eval": "a.py"}},
    ],
    ids=str,
)
def test_no_name_makes_their_code_ours(keys):
    for name in ("mine.py", "down/b.py", "down/run/a.py", "down/run/python"):
        code(name)
    Path("down/run/link.py").symlink_to(Path("mine.py").resolve())
    assert is_refused(unsigned("down/run", **keys))


def test_nor_does_the_way_in_which_it_came(monkeypatch):
    assert is_refused(unsigned("run", reward=code("run/a.py")))
    Path("run/config.yaml").write_text("reward: a.py:f")
    assert is_refused("run/config.yaml")
    Path("run/config.yaml").write_bytes(yaml.safe_dump({"reward": b"a.py:f"}).encode())
    with pytest.raises(UserError, match="binary"):
        read_recipe(Path("run/config.yaml"), [])

    hub, git, archive, shared = (unsigned(f"{name}/run", reward=code(f"{name}/a.py")) for name in "wxyz")
    assert not any(map(is_refused, (hub, git, archive, shared)))
    Path("w/.cache/huggingface/download").mkdir(parents=True)
    subprocess.run("git init -q x && git -C x add .", shell=True, check=True)
    for path in (archive, "y/a.py"):
        os.utime(path, (0, 0))
    assert all(map(is_refused, (hub, git, archive)))
    monkeypatch.setattr(os, "getuid", lambda: shared.stat().st_uid + 1)
    assert is_refused(shared)


def test_earlier_runs_of_our_own_open():
    names = [code("project/mine.py"), "project/mine.py:f", "project.mine:f", "trl.rewards:accuracy_reward"]
    keys = {"program": f"{BUNDLED.parent.resolve() / 'data/sums.py'}:solve", "vllm": {"args": ["--max-num-seqs=9"]}}
    assert not is_refused(unsigned("runs/mine", reward=names, **keys))
    shutil.move("runs/mine", "runs/theirs")  # its relative names were meant for another place
    assert is_refused("runs/theirs/config.yaml")
    assert not is_refused(unsigned("elsewhere", reward=names[0], output_dir="runs/mine"))


def test_a_signature_holds_for_one_user_one_name_and_one_file(monkeypatch, tmp_path):
    inside, other = code("run/inside.py"), code("other.py")
    config = signed("run", reward=[inside, "other.py:f"], tools="os:getcwd", max_steps=1)
    text = config.read_text()
    config.write_text(text.replace("max_steps: 1", "max_steps: 2"))
    assert not is_refused(config) and "code_signatures" not in RunFolder("run").read_config()
    Path("copy").mkdir()
    copy = Path(shutil.copy(config, "copy"))
    assert not is_refused(copy)
    code("copy/other.py")
    assert is_refused(copy)
    for old, new in (("getcwd", "system"), (inside, other.replace(":f", ":g")), ("tools:", "environment:")):
        config.write_text(text.replace(old, new))
        assert is_refused(config)
    config.write_text(text)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "stranger"))
    assert is_refused(config) and not (tmp_path / "stranger").exists()


def test_our_runs_open_after_a_move_or_with_no_place_for_a_key(monkeypatch, tmp_path, caplog):
    code("before/mine.py")
    monkeypatch.chdir("before")
    signed("run", reward="mine.py:f")
    monkeypatch.chdir(tmp_path)
    monkeypatch.chdir(Path("before").rename("after"))
    assert not is_refused("run/config.yaml")
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("mine.py").resolve()))
    assert not is_refused(signed("run", reward="mine.py:f")) and "not signed" in caplog.text


def test_a_recipe_that_a_person_wrote_needs_no_trust():
    code("mine.py")
    Path("result.json").write_text("{}")
    for name, heading in (("config.yaml", ""), ("mine.yaml", "format_version: 1\n")):
        Path(name).write_text(f"{heading}reward: mine.py:f")
        assert not is_refused(name)
