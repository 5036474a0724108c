import json
import re
import subprocess
import sys
from base64 import b64decode
from html import unescape
from pathlib import Path

import numpy as np
import pytest

from dice.recipes.cli import main
from dice.reports import curves, verdicts, write_report
from dice.reports.run import Run
from dice.runs.folder import RunFolder
from dice.runs.storage import write_record
from tests import training
from tests.browser import opened

pytestmark = pytest.mark.plots

MARKUP = "<img src=x onerror=alert(1)>"


def make_run(name="out", rows=(), config=None, **result):
    folder = RunFolder(name)
    folder.begin(config or {}, step=0)
    for step, row in enumerate(rows, 1):
        folder.log({"step": step, **row})
    if result:
        write_record(folder.result, result)
    return name


def scored(name, before, after, count=100, **more):
    return make_run(name, before={"accuracy": before}, after={"accuracy": after}, eval_rows=count, **more)


def answer(path):
    return unescape(re.search('<div class="answer">(.*?)</div>', Path(path).read_text(encoding="utf-8"))[1])


def figures(path):
    return "".join(b64decode(data).decode() for data in re.findall('base64,([^"]+)', Path(path).read_text("utf-8")))


def test_a_real_run_in_a_browser():
    training.trainer(max_steps=4, eval_dataset=training.ROWS).train()
    result = json.loads(Path("out/result.json").read_text())
    episode = {"prompt": "a", "reward": 1, "steps": [{"outcome": "b", "turns": [{"agent": "x", "text": MARKUP}]}]}
    write_record(Path("out/result.json"), {**result, "transcripts": {"after": [episode]}})
    RunFolder("out").log({"step": 4, "agreement": 0.5})  # it was 0 throughout, and so would not be drawn
    with opened(write_report("out")) as page:
        opening = page.inner_text("h1 + .subject + .answer")
        assert f"from {result['before']['accuracy']:.3f} to {result['after']['accuracy']:.3f}" in opening
        assert "KL to the reference" in opening and f"wrote {result['completion_tokens']:,}" in opening
        assert MARKUP in page.inner_text("h2:text('Before and after') + details[open]")
        assert "agent_1" in page.inner_text("body")
    assert all(
        label in figures("out/report.html")
        for label in ("alarm, 0.3", "alarm, 0.05", "agent_1", "agree", "Loss", "Gradient norm")
    )


# By Agresti and Caffo's interval, 50 against 64 of 100 is just clear, and 50 against 63 is not.
@pytest.mark.parametrize(
    ("before", "after", "count", "words"),
    [
        (0.5, 0.64, 100, "improved"),
        (0.5, 0.63, 100, "did not change beyond noise"),
        (0.64, 0.5, 100, "got worse"),
        (0, 1, 1, "did not change beyond noise"),
        (0.5, 0.5, 100, "did not change:"),
        (3, 5, 100, "scored higher"),
        (0.6, 0.5, None, "scored lower"),
    ],
)
def test_the_verdict_allows_for_noise(before, after, count, words):
    assert f"The team {words}" in answer(write_report(scored("out", before, after, count)))


RISE, FLAT = [0.1, 0.2] * 5 + [0.8, 0.9] * 20, [0.4, 0.6] * 25


@pytest.mark.parametrize(
    ("rewards", "kl", "result", "words"),
    [
        (RISE, 0.1, {}, "No alarm is raised"),
        (RISE, 1.5, {}, "no cause for worry, as the reward rose"),
        (FLAT, 1.5, {}, "Watch the KL"),
        (FLAT, 1.5, {"motion": {"verdict": "settled"}}, "no cause for worry, as the team's moves have settled"),
        (FLAT, 0.1, {"motion": {"verdict": "circling"}}, "cause for worry: the agents go in circles"),
        (RISE[::-1], 1.5, {}, "cause for worry: the team got worse"),
        (RISE[::-1], 0.1, {"defaults": {"kind": "competitive"}}, "No alarm is raised"),
        (RISE[:40] + FLAT[:10], 1.5, {}, "cause for worry: the reward rose to 0.850, and fell back to 0.500"),
        (
            RISE,
            1.5,
            {"before": {"accuracy": 0.9}, "after": {"accuracy": 0.2}, "eval_rows": 50},
            "the team got worse",
        ),
    ],
)
def test_the_page_says_whether_to_worry(rewards, kl, result, words):
    rows = [{"step": step, "reward": reward, "kl": kl} for step, reward in enumerate(rewards)]
    assert words in verdicts.alarms(Run("out", "train", RunFolder("out"), {}, result, rows))


def test_smoothing_is_the_centred_mean():
    values = np.random.default_rng(0).normal(size=100)
    assert curves.smoothed(list(values))[5:-5] == pytest.approx(np.convolve(values, np.ones(11) / 11, "valid"))


def test_a_programs_run(monkeypatch):
    def chat(*texts):
        return [{"role": ("user", "assistant")[i % 2], "content": text} for i, text in enumerate(texts)]

    call = {
        "role": "assistant",
        "content": None,
        "tool_calls": [{"function": {"name": "add", "arguments": {"a": 1}}}],
    }
    turns = [
        ("solver", chat("sum?"), "draft"),
        ("checker", [call], "wrong"),
        ("solver", chat("sum?", "draft", "again"), "2"),
    ]
    steps = [{"turns": [{"agent": agent, "prompt": prompt, "text": text}]} for agent, prompt, text in turns]
    rows = [{"reward": i % 2, "program/failed": 0.5 * (i >= 16), "program/calls": 3 + i % 2} for i in range(20)]
    config = {
        "model": "org/base",
        "agents": [{"model": {"url": "u", "model": "big"}}],
        "program": "/a/mine.py:solve",
    }
    make_run(rows=rows, config=config, transcripts={"after": [{"prompt": "task", "steps": steps}]})
    drawn = []
    monkeypatch.setattr("dice.reports.page.to_svg", lambda figure: drawn.append(figure) or "")
    page = unescape(write_report("out").read_text(encoding="utf-8"))
    assert "Models: org/base, big (on a server) · Task: mine.py:solve" in page
    assert "10.0% of the rollouts, and in 50.0% over the last fifth" in page
    said = ["task", "user: sum?", "draft", 'assistant: add({"a": 1})', "wrong", "user: again", "2"]
    assert re.findall("<dd>(.*?)</dd>", page)[:7] == said
    assert re.findall("<h2>(.*?)</h2>", page) == ["Learning", "Before and after", "Settings"]

    [figure] = drawn
    figure.draw_without_rendering()
    assert [axes.get_title("left").split()[-1] for axes in figure.axes] == ["reward", "failed", "rollout"]
    for axes in figure.axes:
        assert len(axes.lines) == 2  # the raw curve, and the smoothed one
        assert not any(axes.get_legend().get_window_extent().overlaps(other.bbox) for other in figure.axes)


def test_an_unfinished_run_of_prompt_control():
    rows = [
        {"reward": r, "abr": 1 - r, "controls/top_p": r, "kl": None}
        for r in [0.1, 0.12] * 2 + [0.11, 0.94] + [0.93, 0.95] * 2
    ]
    make_run(rows=rows)
    with Path("out/metrics.jsonl").open("a") as log:
        log.write('{"step": 11, "rew')
    said = answer(write_report("out"))
    assert "improved on its training data" in said and "0.110" in said and "0.940" in said
    assert "0.050, below the paper's stop" in said and "KL" not in said and "last logged step is 10" in said
    assert "stop, 0.1" in figures("out/report.html") and "top_p" in figures("out/report.html")


def test_a_run_with_nothing_in_it_yet():
    assert "Too few steps" in answer(write_report(make_run()))


def test_runs_are_compared(capsys):
    first = scored("a/run", 0.1, 0.5, rows=[{"reward": 0}], config={"seed": 0, "data": {"eval": "x"}})
    second = scored("b/run", 0.1, 0.9, rows=[{"reward": 1}], config={"seed": 12, "data": {"eval": "x"}})
    assert main(["report", first, second]) == 0
    assert "comparison.html" in capsys.readouterr().out
    assert "b/run has the highest held-out accuracy, 0.900; a/run has 0.500. The gap is beyond" in answer(
        "comparison.html"
    )
    page = Path("comparison.html").read_text(encoding="utf-8")
    assert ">seed<" in page and ">data.eval<" not in page and ">a/run<" in figures("comparison.html")
    for change in ({"data": {"eval": "y"}}, {"benchmark": "gsm8k"}, {"environment_options": {"size": 2}}):
        other = scored("c", 0.1, 1.0, config={"data": {"eval": "x"}, **change})
        assert "not ranked" in answer(write_report(first, other))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("notes.txt", "", "no run folder"),
        ("result.json", "{", "damaged"),
        ("result.json", '{"format_version": 99}', "Upgrade DICE"),
        ("result.json", '{"format_version": 1, "kind": "page"}', "unknown kind"),
        ("result.json", '{"format_version": 1, "after": {"accuracy": "a"}, "before": 3}', "not as DICE wrote"),
        ("metrics.jsonl", "{}\noops\n", "line 2 is damaged"),
    ],
)
def test_what_is_no_run_gets_one_message(name, content, cause, capsys):
    Path("out").mkdir()
    Path("out", name).write_text(content)
    assert main(["report", "out"]) == 2 and cause in capsys.readouterr().err


def test_the_command_needs_no_torch():
    script = "import sys; from dice.recipes.cli import main;"
    script += "assert main(['report', 'out']) == 0 and 'torch' not in sys.modules"
    make_run(rows=[{"reward": 1}])
    subprocess.run([sys.executable, "-c", script], check=True)
