"""Judges as training rewards."""

import json
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest
from scipy.stats import rankdata

from dice import UserError
from dice.recipes.cli import main
from dice.selection import JudgeReward
from dice.tasks.rewards import Rewards, Submission
from dice.trainers import DiceFTConfig, DiceFTTrainer
from tests import scripted, stand_in, tiny, training
from tests.pages import blocks


def longer(first, second):
    return "tie" if len(first) == len(second) else "first" if len(first) > len(second) else "second"


def lengths(completions):
    return list(map(len, completions))


def scores(judge, *groups):
    listed = [(number, text) for number, group in enumerate(groups) for text in group]
    submissions = [Submission({"prompt": "?"}, text, (), "a", [text], text, group=n) for n, text in listed]
    return Rewards([judge]).score(submissions)[:, 0]


@pytest.mark.parametrize("judge", [JudgeReward(longer, 9), JudgeReward("reward", 9, [lengths])])
def test_against_all_the_others_the_reward_is_the_rank(judge):
    groups = ["aaa", "a", "bb", "cc", "a", "ddddd"], ["x", "yyyyyyyyy"], ["same"] * 3
    expected = [(rankdata(lengths(group)) - 1) / (len(group) - 1) for group in groups]
    assert scores(judge, *groups) == pytest.approx(np.concatenate(expected))


def test_a_few_opponents_give_the_rank_on_average_at_a_linear_cost():
    asked = []
    judge = JudgeReward(lambda first, second: asked.append(1) or longer(first, second), opponents=2)
    groups = [[f"{number:03}" + "a" * size for size in range(8)] for number in range(300)]
    given = scores(judge, *groups).reshape(300, 8)
    assert len(asked) == 300 * 8 and given.mean(0) == pytest.approx(np.arange(8) / 7, abs=0.06)
    assert scores(judge, groups[7]).tolist() == given[7].tolist()


def test_a_liking_for_the_first_place_favours_no_rollout():
    groups = [[f"{number} {place}" for place in range(3)] for number in range(400)]
    given = scores(JudgeReward(lambda first, second: "first"), *groups).reshape(400, 3)
    assert given.mean(0) == pytest.approx([0.5] * 3, abs=0.06)


def test_a_model_sees_both_orders_and_is_to_be_audited(caplog):
    def rule(body):
        shown = body["messages"][0]["content"]
        verdict = "B" if "Answer B:\ngood" in shown else "A"
        return 200, {"choices": [{"message": {"content": f"Verdict: {verdict}"}, "finish_reason": "stop"}]}

    with stand_in.running() as server:
        server.rule = rule
        judge = JudgeReward({"model": {"url": server.url, "model": "m"}})
        assert scores(judge, ["bad", "good", "poor"]).tolist() == [0.25, 1, 0.25]
        assert len(server.requests) == 6 and "dice audit-judge" in caplog.text


def test_a_person_can_judge(monkeypatch):
    monkeypatch.setattr("dice.selection.judges.terminal._read_key", lambda: 1.0)
    assert sorted(scores(JudgeReward("terminal"), ["one", "two"])) == [0, 1]
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(UserError, match="one process"):
        JudgeReward("browser")


def test_one_rollout_is_not_ranked():
    assert np.isnan(scores(JudgeReward(longer), ["alone"])).all()


def test_a_team_learns_what_the_judge_prefers():
    def more_letters(first, second):
        one, other = training.letters([first, second])
        return 0.5 + np.sign(one - other) / 2

    rewards, rows = [training.letters, JudgeReward(more_letters)], [{"prompt": "a b"}]
    settings = {"reward_weights": [0, 1], "max_steps": 8, "kl_budget": None, "eval_dataset": rows}
    training.trainer(rewards, rows, **settings).train()
    shares = [row["agents/agent_0/reward"] + row["agents/agent_1/reward"] for row in training.metrics()]
    letters = [row["rewards/letters"] for row in training.metrics()]
    assert shares == pytest.approx([1] * 8) and fmean(letters[-2:]) > fmean(letters[:2]) + 0.1


def test_a_programs_answers_are_ranked_within_their_prompt():
    async def answer(row, client):
        reply = await client.chat.completions.create(model="agent_0", messages=[{"role": "user", "content": "a"}])
        return reply.choices[0].message.content

    small = {**training.SMALL, "max_completion_length": 12}
    made = DiceFTTrainer(
        tiny.model(),
        JudgeReward(longer),
        DiceFTConfig(**small),
        [{"prompt": "a"}],
        processing_class=tiny.tokenizer(),
        program=answer,
    )
    episodes, _ = made.collect_rollouts([(0, 4), (1, 4)])
    for group in (episodes[:4], episodes[4:]):
        ranks = (rankdata([len(episode.answer) for episode in group]) - 1) / 3
        assert [episode.reward for episode in group] == pytest.approx(ranks) and ranks.std() > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"eval_dataset": training.ROWS}, "cannot score evaluation data"),
        ({"recombined_credit": True}, "scores answers again"),
        ({"num_generations": 1}, "num_generations"),
    ],
)
def test_what_a_ranking_cannot_do_is_refused(settings, message):
    with pytest.raises(UserError, match=message):
        training.trainer(JudgeReward(longer), **settings)


@pytest.mark.parametrize("judge", ["judges.py:shorter", "model", "reward"])
def test_a_recipe_trains_on_a_judge(tiny_folder, judge):
    with_answers = {"answer": "a"} if judge == "reward" else {}
    Path("prompts.jsonl").write_text(json.dumps({"prompt": "a b", **with_answers}))
    Path("judges.py").write_text(blocks("guides/selection.md", "python")[0])
    Path("recipe.yaml").write_text(blocks("guides/selection.md", "yaml")[1])
    if judge == "model":  # the tiny tokenizer must be able to tell the two verdicts apart
        tokenizer = scripted.tokenizer()
        for part in (tokenizer, scripted.random_model(tokenizer)):
            part.save_pretrained("judge")
    named = "judge.model=judge" if judge == "model" else f"judge={judge}"
    small = ["max_steps=1", "prompts_per_step=1", "num_generations=3", "max_completion_length=3", "num_agents=1"]
    assert main(["train", "recipe.yaml", f"model={tiny_folder}", named, *small, "output_dir=out"]) == 0
    [row] = training.metrics()
    assert row["reward"] == row["rewards/judge"] and "judge/ties" in row
    assert ("rewards/exact_match" in row) == (judge == "reward")
