"""Answers are ranked at one temperature. Plain transformers gives the figures to expect."""

import math
from dataclasses import replace
from statistics import fmean

import pytest
import torch

from dice import Agent, Server, Team, UserError
from dice.engine.records import Span
from dice.team import likelihoods as module
from dice.team.likelihoods import likelihoods
from dice.team.rollout import roll_out
from dice.team.tasks.sampled_game import recombine
from dice.trainers import DicePCConfig, DicePCTrainer
from tests import tiny, training

pytestmark = pytest.mark.layers(1)

UNLIKE = [Agent("cold", temperature=0.25), Agent("greedy", temperature=0), Agent("warm", temperature=1.5)]
BEST_OF_N = {"aggregation": "best_of_n", "num_agents": None, "agents": UNLIKE}


@torch.no_grad()
def plain_figure(model, made):
    def total(tokens):
        logprobs = tiny.stock_logits(model, made.span.prompt, tokens).log_softmax(-1)
        return float(logprobs[range(len(tokens)), tokens].sum())

    if made.options:
        return total(made.span.tokens) - math.log(sum(math.exp(total(each)) for each in made.options))
    return total(made.span.tokens) / len(made.span.tokens)


def play(made, count=4):
    return roll_out(made.team, made.task, training.ROWS, [count] * 6, range(6), made.args.sampling)


def assert_the_likeliest_wins(episodes, model_of):
    overturned = 0
    for [step] in (episode.steps for episode in episodes):
        figures = {turn.completion.text: -math.inf for turn in step.turns}
        for turn in step.turns:
            figure = plain_figure(model_of(turn.agent), turn.completion)
            figures[turn.completion.text] = max(figures[turn.completion.text], figure)
        assert figures[step.outcome] == pytest.approx(max(figures.values()), abs=1e-4)
        overturned += (
            step.outcome != max(step.turns, key=lambda turn: fmean(turn.completion.logprobs)).completion.text
        )
    assert overturned  # or the figures from sampling would pass too


@pytest.mark.parametrize("choices", [None, ["a", "b", "c", "d", "e f"]], ids=["text", "picks"])
def test_each_agents_own_adapter_is_read_at_temperature_1(choices, tmp_path):
    made = training.trainer(choices=choices, peft_config=tiny.lora(), **BEST_OF_N)
    plain = {agent.name: tiny.stock(tiny.model(), made.team.engine, agent.name, tmp_path) for agent in UNLIKE}
    episodes = play(made)
    assert_the_likeliest_wins(episodes, plain.get)

    turns = next(e.steps[0].turns for e in episodes if len({t.completion.text for t in e.steps[0].turns}) > 1)
    wanted = [plain_figure(plain[turn.agent], turn.completion) for turn in turns]
    recalled = [
        turn.copy(completion=replace(turn.completion, span=Span(None, (), turn.token_ids))) for turn in turns
    ]
    for figures in likelihoods(made.team, [turns, recalled]):
        assert figures == pytest.approx(wanted, abs=1e-4)


def test_a_control_of_dice_pc_does_not_win_by_being_cold():
    made, model = training.trainer(kind=DicePCTrainer, aggregation="best_of_n", num_agents=3), tiny.model()
    assert_the_likeliest_wins(play(made), lambda agent: model)


def test_samples_of_vllm_are_read_by_the_local_weights(stand_in, monkeypatch):
    class Watched(training.DiceFTTrainer):
        def compute_advantages(self, batch, values):
            episodes.extend(batch.episodes)
            return super().compute_advantages(batch, values)

    for check in ("check", "check_adapters"):
        monkeypatch.setattr(f"dice.engine.remote.vllm.VLLMEngine.{check}", lambda *_: None)
    episodes, model = [], tiny.model()  # which fresh adapters leave as it is
    settings = {"vllm": Server(stand_in.url, "tiny"), "max_steps": 1, "kl_budget": None, "prompts_per_step": 6}
    training.trainer(kind=Watched, **settings, **BEST_OF_N).train()
    assert any("prompt" in request for request in stand_in.requests)
    assert_the_likeliest_wins(episodes, lambda agent: model)


def test_recombined_answers_are_ranked_in_the_same_way():
    def of_the_team(team_answer):
        return training.letters(team_answer)

    made, model = training.trainer(of_the_team, **{**BEST_OF_N, "agents": UNLIKE[:2]}), tiny.model()
    group = play(made)[:4]
    recombine(made.team, made.task, group, 512, [0])
    colds, warms = zip(*(episode.steps[0].turns for episode in group), strict=True)
    for cold in colds:
        pairs = [(cold.completion, warm.completion) for warm in warms]
        winners = [max(pair, key=lambda each: plain_figure(model, each)).text for pair in pairs]
        assert cold.credit == pytest.approx(fmean(training.letters(winners)))


def test_agents_that_sample_alike_cost_no_further_pass(monkeypatch):
    monkeypatch.setattr(module, "_read", lambda *_: pytest.fail("the answers were read again"))
    [step] = play(training.trainer(aggregation="best_of_n", temperature=0.5))[0].steps
    assert step.outcome == max(step.turns, key=lambda turn: fmean(turn.completion.logprobs)).completion.text


def hosted(stand_in, temperatures, aggregation="best_of_n", gives_logprobs=True):
    """The second agent's answer has the higher figure."""

    def answer(path, body):
        is_second = "second" in str(body["messages"])
        logprobs = {"content": [{"logprob": -1 if is_second else -2}]} if gives_logprobs else None
        message = {"role": "assistant", "content": "two" if is_second else "one"}
        return {"choices": [{"index": 0, "message": message, "finish_reason": "stop", "logprobs": logprobs}]}

    stand_in.answer = answer
    agents = [
        Agent(name, role=name, answer_temperature=own)
        for name, own in zip(("first", "second"), temperatures, strict=True)
    ]
    team = Team(Server(stand_in.url, "m"), agents=agents, aggregation=aggregation, coordinator=False)
    return team.generate("a")[0].answer


def test_a_servers_figures_rank_only_answers_that_were_sampled_alike(stand_in, caplog):
    assert hosted(stand_in, (0.5, 0.5)) == hosted(stand_in, (0, 1)) == "two"
    with pytest.raises(UserError, match="sampled in different ways"):
        hosted(stand_in, (0, 0.25))
    with pytest.raises(UserError, match="logprobs: true"):
        hosted(stand_in, (0, 0), gives_logprobs=False)
    with pytest.raises(UserError, match="DICE-PC's controls"):
        DicePCTrainer(Server(stand_in.url, "m"), training.letters, DicePCConfig(aggregation="best_of_n"), ["a"])

    module._warn_once.cache_clear()
    assert hosted(stand_in, (0, 0.25), "majority_vote") == "one" and "left out of the aggregation" in caplog.text
