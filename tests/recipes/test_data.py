"""Layouts, votes and the no-signal warning, through the commands and the trainers."""

import json
from pathlib import Path

import pytest
from datasets import Dataset
from tokenizers import AddedToken

from dice import Candidate, Server, Team
from dice.engine.decoding.text import Codec
from dice.engine.records import Completion, Span
from dice.evaluation import evaluate
from dice.evaluation.metrics import observe
from dice.recipes.cli import main
from dice.selection import select
from dice.tasks.answers import exact_match
from dice.tasks.benchmarks import find_benchmark
from dice.tasks.rewards import Rewards
from dice.team.aggregation import majority_vote
from dice.team.rollout import roll_out
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.sampled_game import sampled_games
from dice.trainers import DiceFTConfig, DiceFTTrainer
from tests import tiny
from tests.graded import write

SMALL = {"num_agents": 1, "coordinator": False, "max_steps": 1, "prompts_per_step": 2, "num_generations": 4}
SMALL |= {"max_completion_length": 2, "output_dir": "out"}
CHATS = [
    {"messages": [{"role": "user", "content": f"a {word}"}, {"role": "assistant", "content": "left"}]}
    for word in "bc"
]


def recipe(model, rows, data=None, **keys):
    """Its data is a pattern beside it, in another folder than the working one."""
    write("task/rows-0.jsonl", *rows)
    data = {"train": "rows-*.jsonl", "eval": "rows-*.jsonl", **(data or {})}
    Path("task/r.yaml").write_text(json.dumps({"model": model, "data": data, **SMALL, **keys}))
    return "task/r.yaml"


def test_training_on_an_index_rewards_the_choice_that_it_names(tiny_folder, capsys):
    rows = [
        {"query": "a", "choices": ["left", "right"], "gold": 0},
        {"query": "b", "choices": ["c", "d"], "gold": 1},
    ]
    data = {"template": "{query}", "answer": "gold"}
    assert main(["train", recipe(tiny_folder, rows, data, choices="choices", num_generations=16)]) == 0
    printed, result = capsys.readouterr(), json.loads(Path("out/result.json").read_text())
    assert "2 rows, read as multiple choice, whose answer is an index from 0.\n  First prompt: 'a'" in printed.err
    assert "Its answer:   'left'" in printed.err and "Try the team" in printed.out and "no_signal" not in result
    for shown, right in zip(result["transcripts"]["after"], ["left", "d"], strict=True):
        assert shown["expected"] == [right] and shown["reward"] == (shown["steps"][0]["outcome"] == right)
    assert "<dt>expected answer</dt><dd>left</dd>" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("template", [None, "{messages}"])
@pytest.mark.parametrize(
    "wrap", [list, Dataset.from_list, lambda rows: Dataset.from_list(rows).to_iterable_dataset()]
)
def test_a_trainer_takes_chats_that_hold_their_answers(wrap, template, tiny_folder, caplog):
    seen = []

    def reward(prompts, answer, **_):
        seen.extend(zip(map(json.dumps, prompts), answer, strict=True))
        return range(len(prompts))

    DiceFTTrainer(tiny_folder, reward, DiceFTConfig(**SMALL, prompt_template=template), wrap(CHATS)).train()
    assert set(seen) == {(json.dumps(chat["messages"][:1]), "left") for chat in CHATS}
    assert "read as OpenAI messages" in caplog.text and "plain text" not in caplog.text


def test_eval_select_and_a_team_see_no_answer_in_a_chat(stand_in):
    keys = {"model": {"url": stand_in.url, "model": "m"}, "data": CHATS, "max_completion_length": 2}
    evaluate(**keys, policies=["direct"], output_dir="eval")
    select(**keys, grid={"system_prompt": ["x", "y"]}, budget=4, output_dir="select")
    Team(Server(stand_in.url, "m"), num_agents=1, coordinator=False).generate(CHATS)
    asked = [request["messages"][-1] for request in stand_in.requests]
    assert {(each["role"], each["content"]) for each in asked} == {("user", "a b"), ("user", "a c")}
    assert "<dt>expected answer</dt><dd>left</dd>" in Path("eval/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"chat": True, "min_completion_length": 2}, "Every reply was cut off: raise max_completion_length"),
        ({"chat": True, "choices": ["left", "right"]}, "No expected answer is among the choices"),
        ({"choices": ["left", "z z"], "reward": "task/zero.py:zero"}, "made for chat, but was given plain text"),
    ],
)
def test_a_run_without_signal_says_why_and_is_not_called_valid(keys, cause, tiny_folder, capsys):
    file = recipe(tiny_folder, [{"prompt": "a", "answer": "z z"}] * 2, max_steps=4, **keys)
    Path("task/zero.py").write_text("def zero(completions):\n    return [0] * len(completions)\n")
    assert main(["train", file]) == 0
    printed = capsys.readouterr()
    assert printed.err.count(cause) == 1 and "Expected: 'z z'" in printed.err
    assert cause in " ".join(printed.out.split()) and "Try the team" not in printed.out
    assert cause in Path("out/report.html").read_text(encoding="utf-8")
    assert main(["check", file]) == 1
    assert cause in (text := capsys.readouterr().out) and "valid" not in text


def test_the_warning_comes_in_the_third_step_and_is_withdrawn_if_rewards_differ_later(tiny_folder, caplog):
    warned = []

    def late(completions, trainer_state):
        warned.append("no signal" in caplog.text)
        return [n * (trainer_state.global_step > 3) for n in range(len(completions))]

    args = DiceFTConfig(**{**SMALL, "max_steps": 5, "stability_steps": None})
    result = DiceFTTrainer(tiny.model(), late, args, ["a", "b"], processing_class=tiny.tokenizer()).train().metrics
    assert warned[:4] == [False, False, False, True] and "after all" in caplog.text and "no_signal" not in result


@pytest.mark.parametrize(
    "replies",
    [
        ["9", "\\boxed{0.25}", "\\frac{1}{4}"],
        ["9", "1,200", "$1200"],
        ["9", "5 * 7. The answer is 35.", "It is 35."],
    ],
)
def test_one_sure_agent_does_not_outvote_two_spellings_of_another_answer(replies):
    assert majority_vote([Candidate("a", text, -n) for n, text in enumerate(replies)]) == replies[1]


@pytest.mark.parametrize(
    ("grader", "right", "same", "wrong"),
    [
        ("math", "\\boxed{\\sqrt{8}}", "\\boxed{2\\sqrt{2}}", "\\boxed{2}"),
        (None, "**18**", "So she has 18 eggs.", "17"),
        (None, "Apollo 11", "Answer: Apollo 11.", "Gemini 11"),
    ],
)
def test_votes_agreement_and_the_game_group_answers_as_the_grader_does(grader, right, same, wrong, tiny_folder):
    said = iter([[wrong, right], [right, same], [same, right]])  # by agent, then by rollout
    team = Team(tiny_folder, num_agents=3, coordinator=False)
    team.complete = lambda requests, _: [
        [Completion(text, Span(None, (), ()), (-1.0 + (text == wrong),), "stop", 1, 1) for text in next(said)]
        for _ in requests
    ]
    task = DatasetTask(Rewards(find_benchmark(grader, time_limit=60).reward_funcs() if grader else [exact_match]))
    row = {"prompt": "?", "answer": "2\\sqrt{2}" if grader else right}
    episodes = roll_out(team, task, [row], [2], [0], team.settings.sampling)
    assert [episode.reward for episode in episodes] == [1, 1] and observe(episodes)["agreement"] == [False, True]
    [game] = sampled_games(team, task, episodes, [agent.name for agent in team.agents])
    assert [len(policy) for policy in game.policies] == [2, 1, 1]


@pytest.mark.parametrize("special", [False, True])
def test_a_thought_that_the_template_opened_is_no_answer_until_it_is_closed(special):
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens([AddedToken(mark, special=special) for mark in ("<think>", "</think>")])
    codec = Codec(tokenizer, tiny.model())
    cases = [("a <think>", "left"), ("a", "<think> left"), ("a <think>", "b </think> left"), ("<think> a", "left")]
    texts = [codec.decode(tokenizer.encode(said), (), codec.encode(prompt)) for prompt, said in cases]
    assert exact_match(texts, ["left"] * 4) == [0, 0, 1, 1]
