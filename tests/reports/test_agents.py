"""What a training report says of each agent, and how it shows logged rollouts."""

import json
from html import unescape
from pathlib import Path

import pytest

from dice import UserError
from dice.reports import curves, transcripts, verdicts, write_report
from dice.reports.run import read_run
from tests.browser import opened
from tests.reports.test_train import MARKUP, make_run


def call(agent, *texts, **more):
    """The last of the `texts` is the reply."""
    *messages, reply = ({"role": ("user", "assistant")[i % 2], "content": text} for i, text in enumerate(texts))
    counts = {"prompt_tokens": 7, "completion_tokens": 2, "finish_reason": "stop"}
    return {"agent": agent, "messages": messages, "tools": [], "reply": reply, **counts, **more}


def log(*rollouts, version=1):
    Path("out/rollouts").mkdir(exist_ok=True)
    head = {"format_version": version, "step": 1, "row": {MARKUP: MARKUP}}
    lines = [
        json.dumps({**head, "group": group, "reward": reward, "calls": [call(MARKUP, MARKUP, said)]}) + "\n"
        for group, reward, said in rollouts
    ]
    Path("out/rollouts/step-000001.jsonl").write_text("".join(lines))


def test_three_agents_and_two_rollouts_in_a_browser():
    agents = {"solver": {"calls": 1200, "truncated": 3}, "checker": {"calls": 8}, "ghost": {"calls": 0}}
    rows = [{"program/shared_reward": 1, **{f"agents/{name}/kl": 0.1 for name in agents}}]
    make_run(rows=rows, agents=agents)
    log((0, 0.6, "a"), (0, 0.5, "b"), (1, 0.5, "middle"), (1, 1, f"good {MARKUP}"), (1, None, "c"), (1, 0, "bad"))
    with opened(write_report("out")) as page:
        assert "No rollout called 'ghost'." in page.inner_text(".answer")
        assert page.locator("tr:has-text('solver')").first.inner_text().split() == [
            "solver",
            "1,200",
            "0",
            "0",
            "3",
            "0",
        ]
        assert "share one reward" in page.inner_text("body") and "Reward after" not in page.inner_text("body")
        replies = page.locator(".sides .reply")
        assert replies.all_inner_texts() == [f"good {MARKUP}", "bad"] and not page.locator("img").count()
        good, bad = (reply.bounding_box() for reply in replies.all())
        assert good["y"] == bad["y"] and good["x"] + good["width"] < bad["x"]


def test_equal_rewards_and_a_log_of_a_later_release():
    make_run(rows=[{"reward": 1}])
    log((0, 1, "a"), (0, 1, "b"))
    page = unescape(write_report("out").read_text())
    assert "no row's logged rollouts differ" in page and "The worse" not in page
    log((0, 1, "a"), version=2)
    with pytest.raises(UserError, match="Upgrade DICE"):
        write_report("out")


def test_a_timeline_shows_only_what_is_new_to_each_agent():
    calls = [
        call("solver", "sum?", "3", credit=1.0, tools=[{"function": {"name": "add"}}]),
        call("checker", "sum?", "no", finish_reason="length", unread_tool_calls=1),
        call("solver", "sum?", "3", "again", "4", credit=0.25),
    ]
    assert list(transcripts.timeline({"calls": calls, "reward": 1.0, "answer": "4"})) == [
        ("1. solver: 7 tokens in, 2 out", None),
        ("tools", "add"),
        ("user", "sum?"),
        ("reply", "3"),
        ("2. checker: 7 tokens in, 2 out, cut short, unreadable tool call", None),
        ("user", "sum?"),
        ("reply", "no"),
        ("3. solver: 7 tokens in, 2 out, credit 0.250", None),
        ("as before", "2 messages"),
        ("user", "again"),
        ("reply", "4"),
        ("The end", None),
        ("outcome", "4"),
        ("reward", "1.000"),
    ]


@pytest.mark.plots
def test_a_figure_that_never_changes_is_not_drawn(monkeypatch):
    drawn = []
    monkeypatch.setattr("dice.reports.page.to_svg", lambda figure: drawn.extend(figure.axes) or "")
    constant = {"agents/a/calls": 1, "agents/b/calls": 2, "agents/a/mixer_weight": 1, "program/failed": 0}
    write_report(make_run(rows=[{**constant, "agents/a/reward": step} for step in range(3)]))
    assert [axes.get_title("left") for axes in drawn] == [curves.OWN_REWARDS.title]


# By scipy's linregress, the slopes have p = 0.0002, 0.65 and 0.65.
@pytest.mark.parametrize(
    ("rewards", "words"),
    [
        ([0.27, 0.33, 0.5, 0.55, 0.62, 0.75], "no cause for worry, as the reward rose"),
        ([0.27, 0.8, 0.2, 0.75], "went from 0.270 to 0.750, but the run is too short"),
        ([0.75, 0.2, 0.8, 0.27], "no clear gain in reward"),
    ],
)
def test_the_verdict_on_the_kl_agrees_with_the_curve(rewards, words):
    assert words in verdicts.alarms(read_run(make_run(rows=[{"reward": each, "kl": 0.5} for each in rewards])))
