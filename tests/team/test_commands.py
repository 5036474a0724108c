"""A command as a program: what it is given, how it fails, that nothing of it is left, and who may run it."""

import json
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import yaml

from dice import Team, UserError
from dice.recipes.cli import main
from dice.recipes.commands.team_arguments import ask_command
from dice.recipes.loading.recipe import read_recipe
from dice.runs.folder import RunFolder
from dice.tasks.programs import load_program
from dice.team.tasks.program_run import ProgramRun
from tests import training
from tests.programs import AGENTS
from tests.serve_command import until
from tests.servers import make_team

pytestmark = pytest.mark.layers(1)

# It speaks Anthropic's format. A bare socket starts in a fifth of the time that http.client takes.
OPENING = """
import json, os, socket, sys, time
row = json.load(sys.stdin)

def ask(text="a"):
    host, port = os.environ["ANTHROPIC_BASE_URL"].removeprefix("http://").split(":")
    body = json.dumps({"model": "solver", "messages": [{"role": "user", "content": text}]})
    head = f"x-api-key: {os.environ['ANTHROPIC_API_KEY']}\\r\\ncontent-length: {len(body)}"
    with socket.create_connection((host, port)) as connection:
        connection.sendall(f"POST /v1/messages HTTP/1.0\\r\\n{head}\\r\\n\\r\\n{body}".encode())
        return json.loads(connection.makefile().readlines()[-1])
"""
# A child, and a daemon that has left the session and lost its parent. The three ids are written last.
FAMILY = """
reader, writer = os.pipe()
if not (child := os.fork()):
    time.sleep(120); os._exit(0)
if not os.fork():
    os.setsid()
    if daemon := os.fork():
        os.write(writer, str(daemon).encode()); os._exit(0)
    os.closerange(0, 3); time.sleep(120); os._exit(0)
with open("draft", "w") as file:
    file.write(f"{os.getpid()} {child} {int(os.read(reader, 20))}")
os.rename("draft", "pids")
"""


def command(code):
    return {"command": [sys.executable, "-S", "-c", OPENING + code]}


@pytest.fixture(scope="module")
def team():
    return make_team(num_agents=None, agents=AGENTS, max_program_calls=3)


def living():
    found = []
    for pid in map(int, Path("pids").read_text().split()):
        with suppress(psutil.NoSuchProcess):
            found += [pid] if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE else []
    return found


def test_it_gets_its_row_and_its_options_and_returns_its_last_line(team, monkeypatch):
    monkeypatch.setenv("ANTHROPIC_AUTH_TOKEN", "the user's own")
    code = """
assert "ANTHROPIC_AUTH_TOKEN" not in os.environ and os.environ["OPENAI_AGENTS_DISABLE_TRACING"] == "1"
print("noise " * 50_000); print("noise " * 50_000, file=sys.stderr)
answer = json.dumps([row, sys.argv[1:]], ensure_ascii=False)
print(json.dumps({"answer": answer, "reward": 0.5, "calls": {ask()["id"]: 2}}, ensure_ascii=False))
"""
    row = {"prompt": "é\n" * 50_000, "more": [1, {"a": None}]}  # more than a pipe holds
    [episode] = team.run(load_program(command(code), {"k": 3, "name": "a b", "on": True}), [row])
    assert json.loads(episode.answer) == [row, ["--k=3", "--name=a b", "--on=true"]]
    assert (episode.reward, [call.reward for call in episode.calls]) == (0.5, [2])


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("ask(); print(1); raise KeyError('plan')", "(?s)status 1.*KeyError: 'plan'"),
        ("ask(); os.kill(os.getpid(), 9)", "ended by signal 9"),
        ("ask()", "printed nothing"),
        ("print('a')", "no reply from any agent"),
        ("ask(); print({'reward': 1})", "is not JSON"),
        ("ask(); print('{ reward: 1 }')", "is not JSON"),
        ("ask(); print(json.dumps({'reward': 1}, indent=2))", "on one line"),
        ("ask(); print('NaN')", "finite"),
        ("while True: ask()", "max_program_calls=3"),
    ],
)
def test_a_failure_names_its_cause(team, code, cause):
    with pytest.raises(UserError, match=cause):
        team.run(command(code), ["a"])


def test_one_failure_costs_only_its_rollout_and_a_bare_answer_is_not_paid_as_a_reward(team, caplog):
    echo = command("ask(); assert row['prompt'] != 'bad'; print(row['prompt'])")
    episodes = team.run(echo, ["a", "bad", "c"])
    assert ["failed" if episode.failure else episode.answer for episode in episodes] == ["a", "failed", "c"]
    assert team.run(echo, ["42"])[0].reward == 42 and "taken as its reward" in caplog.text
    with pytest.raises(UserError, match="may be an answer or a reward"):
        team.run(echo, ["", "many", "42"])


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ({"command": ["./absent"]}, "not found"),
        ({"command": []}, "command"),
        ({"command": "python 'a"}, "quotation"),
        ({"comand": ["true"]}, "command"),
        ({"command": ["true"], "cwd": "absent"}, "program.cwd"),
    ],
)
def test_a_command_that_cannot_start_is_refused_at_once(program, cause):
    with pytest.raises(UserError, match=cause):
        load_program(program)


def test_only_so_many_run_at_once():
    code = "os.mkdir('taken'); ask(); os.rmdir('taken'); print('alone')"
    team = make_team(num_agents=None, agents=AGENTS, max_concurrent_rollouts=1)
    assert [episode.answer for episode in team.run(command(code), list("abc"))] == ["alone"] * 3


def test_a_command_that_ends_leaves_no_process(team):
    assert team.run(command(FAMILY + "ask(); print('done')"), ["a"])[0].answer == "done"
    until(lambda: not living())


def test_one_that_hangs_is_ended_with_its_family(monkeypatch):
    count_time = ProgramRun._count_time  # however busy the machine, the time is not up until the family is there
    monkeypatch.setattr(ProgramRun, "_count_time", lambda run: count_time(run) * Path("pids").exists())
    team = make_team(num_agents=None, agents=AGENTS, program_timeout=0.1)
    with pytest.raises(UserError, match=r"(?s)program_timeout=0\.1.*stuck"):
        team.run(command(f"print('stuck', file=sys.stderr){FAMILY}time.sleep(120)"), ["a"])
    until(lambda: not living())


def test_ctrl_c_leaves_no_process(team):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            team.run(command(FAMILY + "ask(); os.kill(os.getppid(), 2); time.sleep(120)"), ["a"])
    finally:
        signal.signal(signal.SIGINT, handler)
    until(lambda: not living())


def test_a_kill_leaves_no_process():
    owner = f"""
import asyncio
from dice.tasks.programs import Command
from dice.team.tasks.program_process import Process

async def main():
    await Process(Command(**{command(FAMILY + "time.sleep(120)")!r}), {{}}, "unused", "unused").result

asyncio.run(main())
"""
    with subprocess.Popen([sys.executable, "-c", owner]) as process:
        try:
            until(Path("pids").exists)
            assert len(living()) == 3
        finally:
            process.kill()
    until(lambda: not living())


def test_a_recipes_command_is_trained_scored_and_asked_and_is_refused_to_others(tiny_folder, capsys, monkeypatch):
    Path("project").mkdir()
    code = "open('ran', 'w'); print(json.dumps({'answer': sys.argv[1] + ask(row['prompt'])['content'][0]['text']}))"
    Path("project/agent.py").write_text(OPENING + code)
    Path("project/rows.csv").write_text("prompt,answer\na,b\n")
    program = {"program": {"command": [sys.executable, "-S", "agent.py"]}, "program_options": {"k": "3"}}
    small = {"num_agents": 1, "agents": AGENTS[:1], "max_steps": 1, "prompts_per_step": 1, "num_generations": 2}
    recipe = {**training.SMALL, **small, **program, "model": tiny_folder, "data": {"train": "rows.csv"}}
    Path("project/train.yaml").write_text(json.dumps(recipe))
    assert main(["train", "project/train.yaml"]) == 0
    assert main(["eval", "out", "data.eval=project/rows.csv"]) == 0

    capsys.readouterr()
    assert main([*shlex.split(ask_command("out"))[1:-1], "a"]) == 0
    [call] = Team.from_pretrained("out").run(command("ask(); print('x')"), ["a"])[0].calls
    assert capsys.readouterr().out.strip() == f"--k=3{call.completion.text}"

    Path("project/ran").unlink()
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("someone else").resolve()))
    assert main(["eval", "out", "data.eval=project/rows.csv"]) == 2
    error = capsys.readouterr().err
    assert "-S agent.py" in error and "--trust-code" in error and not Path("project/ran").exists()
    assert main(["eval", "out", "data.eval=project/rows.csv", "--trust-code"]) == 0 and Path("project/ran").exists()


MINE, THEIRS = {"command": ["sh", "mine.sh"]}, {"command": "sh theirs.sh"}


@pytest.mark.parametrize(
    "changes",
    [
        {"program": THEIRS},
        {"program": {**MINE, "cwd": "."}},  # the same words, beside their file
        {"program_options": {"k": 3, "eval": "theirs"}},
        {"policies": [{"program": THEIRS}]},
        {"policies": [{"program_options": {"eval": "theirs"}}]},
        {"grid": {"program": [MINE, THEIRS]}},
        {"grid": {"program": {"a": THEIRS}}},
        {"grid": {"program_options": [{"eval": "theirs"}]}},
        {"parameters": {"eval": ["theirs"]}},
        {"code_signatures": None},
    ],
)
def test_a_signed_command_vouches_for_no_other_folder_command_or_flag(changes):
    config = Path("run/config.yaml")
    RunFolder("run").write_config({"program": {**MINE, "cwd": str(Path.cwd())}, "program_options": {"k": 3}})
    assert read_recipe(config, [])["program"]["command"] == MINE["command"]
    changed = yaml.safe_load(config.read_text()) | changes
    config.write_text(yaml.safe_dump({key: value for key, value in changed.items() if value is not None}))
    with pytest.raises(UserError, match="--trust-code"):
        read_recipe(config, [])
