"""The docs' code runs, and their tables name every metric."""

import logging
import re
import shlex
from contextlib import closing
from pathlib import Path

import pytest

from dice.recipes.cli import COMMANDS, main
from dice.recipes.loading.training import Job
from dice.trainers import (
    DiceFTConfig,
    DiceFTTrainer,
    DicePCTrainer,
    PPOTrainer,
)
from tests import training
from tests.pages import DOCS, anchors, blocks, quoted
from tests.serve_command import while_serving


def test_the_python_example(capsys):
    short = "max_steps=1, prompts_per_step=2, num_generations=2, max_completion_length=4"
    exec(blocks("guides/training.md", "python")[1].replace("max_steps=30", short), names := {})
    assert capsys.readouterr().out.endswith(f"{names['rollout'].answer}\n")
    assert [call.agent for call in names["rollout"].calls] == ["finder", "speller"]


def test_the_readme_leads_from_a_program_to_a_served_team(tiny_folder, caplog, capsys):
    program, client = blocks("../README.md", "python")
    Path("mine.py").write_text(program)
    [recipe] = blocks("../README.md", "yaml")
    Path("mine.yaml").write_text(re.sub("model: .*", f"model: {tiny_folder}", recipe).replace("32", "2"))
    for name, word in {"train": "a", "test": "b"}.items():
        Path(f"{name}.csv").write_text(f"prompt,answer\n{word} c,{word}\n")
    shorter = [block.replace("20", "1").replace("1000", "100") for block in blocks("../README.md", "sh")[1:]]
    blame, train, score, serve = (shlex.split(command)[1:] for command in shorter)
    assert main(blame) == main(train) == main(score) == 0
    assert "untrained" in capsys.readouterr().out

    def ask(url):
        exec(client.replace("http://127.0.0.1:8000/v1", url), names := {})
        return [model.id for model in names["client"].models.list()], names["reply"].usage.completion_tokens > 1

    with closing(logging.FileHandler("mine.log")) as programs_own:
        assert while_serving(serve[1:], ask, caplog) == (["mine", "planner", "solver"], True)
        assert programs_own.stream  # the server leaves other log handlers open


def test_the_extension_examples():
    names = {}
    for block in [*blocks("guides/extending.md", "python"), blocks("guides/training.md", "python")[0]]:
        exec(block, names)
    made = training.trainer(
        [names["few_calls"], training.letters],
        kind=names["Reinforce"],
        aggregation=names["shortest"],
        max_steps=10,
        kl_budget=10,
    )
    made.train()
    assert training.metrics()[-1]["agents/agent_0/reward"] > training.metrics()[0]["agents/agent_0/reward"] + 0.1


def test_the_recipe_examples_are_valid():
    whole, *parts = (
        blocks("guides/programs.md", "yaml")
        + blocks("guides/scaling.md", "yaml")
        + blocks("guides/models.md", "yaml")
        + blocks("guides/tasks.md", "yaml")[:1]
    )
    for text in [whole, *(f"model: m\ndata: {{train: d.csv}}\n{part}" for part in parts)]:
        Path("r.yaml").write_text(text)
        assert Job("r.yaml", []).args != DiceFTConfig()
    Path("r.yaml").write_text(*blocks("concepts/training.md", "yaml"))
    assert Job("r.yaml", []).args.controls.temperature == (0, 0.8)


@pytest.mark.parametrize("kind", [DiceFTTrainer, DicePCTrainer, PPOTrainer])
def test_every_metric_is_described(kind):
    training.trainer(kind=kind, max_steps=1).train()
    logged = {re.sub("agent_[0-9]|letters|(?<=controls/).*", "NAME", name) for name in training.metrics()[0]}
    assert logged - {"step"} <= quoted("reference/metrics.md")


def test_the_environment_examples(capsys):
    names = {}
    for block in blocks("guides/tasks.md", "python")[:2]:
        exec(block, names)
    rewards, moves = capsys.readouterr().out.splitlines()
    assert rewards == "[1.0, 1.0, 1.0, 1.0]" and 5 <= int(moves.split()[0]) <= 9


def test_links_lead_to_a_page_and_a_heading():
    for page in [*DOCS.rglob("*.md"), *DOCS.parent.glob("*.md")]:
        for target, heading in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
            found = page.parent / target if target else page
            assert found.exists(), f"{page.name} links to {target}"
            if heading:
                assert heading in anchors(found), f"{page.name} links to {target}#{heading}"


def test_the_manual_stays_short():
    pages = [page for page in DOCS.rglob("*.md") if page.name not in ("settings.md", "api.md")]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) <= 35_000


def test_the_source_points_to_pages_that_exist():
    for folder in ("dice", "trainers", "recipes", "scripts"):
        for path in (DOCS.parent / folder).rglob("*.py"):
            for page, heading in re.findall(r"docs/([\w/-]+\.md)#?([\w-]*)", path.read_text(encoding="utf-8")):
                assert heading in anchors(DOCS / page), f"{path.name} points to {page}#{heading}"


def test_the_table_of_algorithms_names_code_that_exists():
    sources = [path for folder in ("dice", "trainers", "scripts") for path in (DOCS.parent / folder).rglob("*.py")]
    text = (DOCS / "reference/papers.md").read_text(encoding="utf-8")
    named = re.findall(r"(?:`([\w.]+)` in )?`([\w/]+\.py)`", text)
    assert len(named) > 40
    for name, file in named:
        found = [path.read_text(encoding="utf-8") for path in sources if path.match(file)]
        defined = rf"(def|class) {name.rpartition('.')[2]}\b"
        assert any(not name or re.search(defined, source) for source in found), (name, file)


def test_every_command_is_listed():
    listed = {name.split()[1] for name in quoted("reference/commands.md") if name.startswith("dice ")}
    assert listed - {"COMMAND", "--version"} == set(COMMANDS)


def test_the_game_example_prints_what_its_comments_say(capsys):
    [example] = blocks("reference/papers.md", "python")
    exec(example, {})
    assert capsys.readouterr().out.split() == re.findall(r"# (0\.\d+)", example)
