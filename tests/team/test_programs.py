import asyncio
import json
import math
import random
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import openai
import pytest
import torch
from peft import PeftModel
from transformers import TrainerCallback

from dice import Team
from dice.design import optimize
from dice.design.worlds.team_world import TeamWorld
from dice.errors import UserError
from dice.evaluation import evaluate
from dice.recipes.cli import main
from dice.selection import select
from dice.tasks.environment import Observation, Transition
from dice.trainers import DAPOTrainer, DiceFTTrainer, DicePCTrainer, GRPOTrainer, PPOTrainer
from tests import programs, tiny, training
from tests.programs import AGENTS, say, score, user
from tests.servers import make_team


@pytest.fixture(scope="module")
def team():
    return make_team(num_agents=None, agents=AGENTS)


def rollouts(made):
    return made.collect_rollouts(made.plan_rollouts())


def test_a_call_gets_what_its_agent_writes_in_plain_transformers(team, tmp_path):
    [episode] = team.run(programs.answer, ["a b"])
    assert [turn.agent for turn in episode.calls][:2] == ["solver", "checker"]
    for turn in episode.calls:
        plain = tiny.stock(tiny.model(), team.engine, turn.agent, tmp_path)
        prompt = tiny.tokenizer().apply_chat_template(turn.prompt, add_generation_prompt=True, return_tensors="pt")
        written = plain.generate(**prompt, max_new_tokens=6, do_sample=False)[0].tolist()
        assert written == [*turn.completion.span.prompt, *turn.completion.span.tokens]
    assert episode.answer == [turn for turn in episode.calls if turn.agent == "solver"][-1].completion.text


class Review:
    """The solver drafts, the checker comments, and the solver writes again."""

    def reset(self, row, agents, seed):
        self.prompt, self.moves = row["prompt"], 0
        return {"solver": Observation(self.prompt)}

    def step(self, actions):
        [said], self.moves = actions.values(), self.moves + 1
        if self.moves == 1:
            return Transition({"checker": Observation(f"left {said}")})
        if self.moves == 2:
            return Transition({"solver": Observation(f"{self.prompt} right {said}")})
        return Transition({}, score(said))


async def review(row, client):
    draft = await say(client, "solver", row["prompt"])
    verdict = await say(client, "checker", f"left {draft}")
    return score(await say(client, "solver", f"{row['prompt']} right {verdict}"))


class SameDraws:
    """Seeds a sample by its prompt and by how often that was asked, so both forms meet the same luck."""

    def __init__(self, engine):
        self.engine, self.asked = engine, Counter()

    def generate(self, requests):
        def draw(request):
            self.asked[key := repr(request.prompt)] += 1
            return replace(request, n=1, seed=self.asked[key])

        made = iter(self.engine.generate([draw(request) for request in requests for _ in range(request.n)]))
        return [[next(made)[0] for _ in range(request.n)] for request in requests]


def test_gradients_equal_those_of_the_same_team_as_an_environment():
    def gradients(**task):
        bare = {"chat": True, "max_history_length": 0, "discount": 1, "eval_episodes": 0}
        args = DiceFTTrainer.config_class(
            **training.SMALL | bare | {"agents": AGENTS, "prompts_per_step": 1, "num_generations": 16}
        )
        made = DiceFTTrainer(
            tiny.model(), args=args, train_dataset=training.ROWS, processing_class=tiny.tokenizer(), **task
        )
        made.team.sampler, found = SameDraws(made.team.engine), []
        weights = made.optimizer.param_groups[0]["params"]
        made.optimizer.register_step_pre_hook(
            lambda *_: found.append(torch.cat([w.grad.flatten() for w in weights]))
        )
        return made.training_step()["reward"], found[0]

    (reward, ours), (expected_reward, expected) = gradients(program=review), gradients(environment=Review)
    assert reward == pytest.approx(expected_reward) and expected.abs().max() > 1e-3
    torch.testing.assert_close(ours, expected, atol=1e-6, rtol=1e-4)


def test_the_gradient_of_a_program_that_branches_is_reinforce_on_the_sampled_tokens(tmp_path):
    made = programs.trainer(
        alpha_low=0, alpha_high=0, kl_coef=0, max_grad_norm=1e9, num_minibatches=1, learning_rate=0
    )
    episodes, _ = rollouts(made)
    assert {len(episode.calls) for episode in episodes} == {2, 3}
    weights, found = made.team.engine.network.adapters.parameters["solver"], []
    made.optimizer.register_step_pre_hook(lambda *_: found.extend(w.grad.clone() for w in weights.values()))
    made.training_step()

    plain, loss, tokens = tiny.stock(tiny.model(), made.team.engine, "solver", tmp_path), 0, 0
    for episode in episodes:
        others = [other.reward for other in episodes if other.group == episode.group and other is not episode]
        for span in (turn.completion.span for turn in episode.calls if turn.agent == "solver"):
            logprobs = tiny.stock_logits(plain, span.prompt, span.tokens).log_softmax(-1)
            loss -= (episode.reward - sum(others) / 3) * logprobs[range(len(span.tokens)), span.tokens].sum()
            tokens += len(span.tokens)
    expected = torch.autograd.grad(loss / tokens, [w for w in plain.parameters() if w.requires_grad])
    torch.testing.assert_close(found[: len(expected)], list(expected), atol=1e-6, rtol=1e-4)


async def jittery(row, client):
    """Parallel branches, two of them with one agent, whose calls arrive in another order each time."""

    async def branch(agent, word):
        await asyncio.sleep(random.SystemRandom().choice([0, 0.03]))
        return await say(client, agent, f"{word} {await say(client, agent, row['prompt'] + ' ' + word)}")

    said = await asyncio.gather(branch("solver", "a"), branch("solver", "b"), branch("checker", "c"))
    return {"solver": score(said[0]) + score(said[1]), "checker": score(said[2])}


@pytest.mark.parametrize("kind", [DiceFTTrainer, DicePCTrainer])
def test_a_resumed_run_ends_exactly_as_a_whole_one_whatever_the_timing(kind):
    class Interrupt(TrainerCallback):
        def on_save(self, *_, **__):
            raise KeyboardInterrupt

    class Steps(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            steps.append(state.global_step)

    def trainer(folder, *callbacks):
        # By the fourth step of five, DICE-FT has chosen its defaults.
        settings = {"prompts_per_step": 2, "max_steps": 5, "save_steps": 4}
        return programs.trainer(jittery, kind=kind, output_dir=folder, callbacks=callbacks, **settings)

    def weights(folder):
        paths = sorted(Path(folder).glob("**/*.safetensors"))
        return [path.read_bytes() for path in paths if "checkpoints" not in path.parts]

    steps = []
    whole = trainer("whole").train().metrics
    with pytest.raises(KeyboardInterrupt):
        trainer("parts", Interrupt()).train()
    trainer("parts", Steps()).train(resume_from_checkpoint=True)

    assert steps == [5]
    assert weights("parts") == weights("whole") != []
    assert training.metrics("parts") == training.metrics("whole")
    if kind is DiceFTTrainer:
        assert whole["defaults"]["chosen"]["average_share"] > 0


def test_a_program_learns_at_a_hundred_times_the_default_rate():
    made = programs.trainer(max_steps=24, prompts_per_step=4, num_generations=8, learning_rate=1e-2)
    made.train()
    rewards = [row["reward"] for row in training.metrics()]
    assert sum(rewards[-3:]) / 3 > sum(rewards[:3]) / 3 + 0.2


def test_the_defaults_make_each_agents_rewarded_answers_likelier():
    """At the default rate a tiny model gains too slowly for samples to show it, so the chances are computed."""
    rewarded = {"solver": list("abcdefgh"), "checker": list("ijklmnop")}

    async def program(row, client):
        words = {agent: await say(client, agent, row["prompt"], max_tokens=1) for agent in rewarded}
        return sum(words[agent].strip() in rewarded[agent] for agent in rewarded)

    def chance(model, words):
        text = tiny.tokenizer()
        prompt = text.apply_chat_template([user("a b")], add_generation_prompt=True, return_tensors="pt")
        return model(**prompt).logits[0, -1].softmax(-1)[text.convert_tokens_to_ids(words)].sum().item()

    defaults = {"learning_rate": DiceFTTrainer.config_class().learning_rate, "peft_config": None}
    programs.trainer(program, rows=[{"prompt": "a b"}], max_steps=5, num_generations=8, **defaults).train()
    for agent, words in rewarded.items():
        trained = PeftModel.from_pretrained(tiny.model(), f"out/agents/{agent}")
        assert chance(trained, words) > chance(tiny.model(), words) + 0.004  # seeds gain 0.009 or more


@pytest.mark.parametrize("kind", [GRPOTrainer, DAPOTrainer, PPOTrainer])
def test_the_other_methods_train_both_agents(kind):
    made = programs.trainer(kind=kind, max_steps=1)
    before = [training.adapter_weights(made, agent["name"]) for agent in AGENTS]
    made.train()
    assert not any(
        old.equal(training.adapter_weights(made, a["name"])) for old, a in zip(before, AGENTS, strict=True)
    )


def test_a_final_answer_goes_to_the_reward_functions_and_earns_what_the_program_would_give():
    by_program, _ = rollouts(programs.trainer())
    by_function, metrics = rollouts(programs.trainer(programs.answer, training.letters))
    assert [e.reward for e in by_function] == [e.reward for e in by_program] and len(
        {e.reward for e in by_program}
    ) > 1
    assert metrics["rewards/letters"] == metrics["reward"]


def test_rewards_per_agent():
    async def program(row, client):
        await programs.answer(row, client)
        return {"solver": True, "checker": None}

    [solver, checker] = rollouts(programs.trainer(program))[0][0].steps[0].turns
    assert solver.credit == 1 and math.isnan(checker.credit)


def test_a_learner_explores_in_training_though_the_program_asks_for_greedy_answers():
    async def program(row, client):
        row["prompt"] += " a"  # each rollout has its own row
        asked = {"temperature": 0, "max_tokens": 3, "presence_penalty": 1.5, "frequency_penalty": 0.2}
        texts = [await say(client, name, row["prompt"], **asked) for name in ("solver", "checker")]
        return score(texts[0])

    made = programs.trainer(
        program, agents=[AGENTS[0], {"name": "checker", "train": False}], prompts_per_step=1, num_generations=8
    )
    solver, checker = zip(*(episode.calls for episode in rollouts(made)[0]), strict=True)
    assert (
        len({turn.completion.text for turn in solver}) > 4 and len({turn.completion.text for turn in checker}) == 1
    )
    penalties = [
        (turns[0].sampling.presence_penalty, turns[0].sampling.frequency_penalty) for turns in (solver, checker)
    ]
    assert penalties == [(0, 0), (1.5, 0.2)]
    assert max(turn.completion.completion_tokens for turn in solver) == 3
    assert len({repr(turn.prompt) for turn in solver}) == 1


def test_the_calls_of_all_rollouts_share_a_batch(monkeypatch):
    monkeypatch.setattr("dice.engine.scheduler._PATIENCE", 60)
    team, passes = make_team(num_agents=None, agents=AGENTS, min_completion_length=6), []
    team.engine.network.head.linear.multiply = partial(
        lambda multiply, x: passes.append(len(x)) or multiply(x), team.engine.network.head.linear.multiply
    )
    team.run(review, ["a b"] * 64)
    assert passes == [1, 64, 64, 64, 64, 64] * 3  # each time one prompt, and then a token of every rollout


ASK = """
import json, sys, urllib.request
url, key = sys.argv[1:]
body = json.dumps({"model": "checker", "messages": [{"role": "user", "content": "a"}]}).encode()
request = urllib.request.Request(url + "chat/completions", body, {"Authorization": "Bearer " + key})
print(json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request))["choices"][0]["message"]["content"])
"""


def test_the_address_and_key_reach_the_rollout_from_threads_and_processes_and_only_while_it_lasts(team):
    clients = []

    def program(row, client):
        clients.append(own := openai.OpenAI(base_url=client.base_url, api_key=client.api_key, max_retries=0))
        with ThreadPoolExecutor(2) as pool:
            list(
                pool.map(
                    lambda c: c.chat.completions.create(model="solver", messages=[user(row["prompt"])]),
                    [own, client],
                )
            )
        return subprocess.check_output([sys.executable, "-c", ASK, str(client.base_url), client.api_key], text=True)

    for episode in team.run(program, ["a", "b"]):
        assert [turn.agent for turn in episode.calls] == ["solver", "solver", "checker"]
        assert episode.calls[0].prompt == [user(episode.row["prompt"])]
        assert episode.answer == episode.calls[-1].completion.text + "\n"
    with pytest.raises(openai.AuthenticationError, match="rollout has ended"):
        clients[0].models.list()


async def raises(client):
    await say(client, "solver", "a")
    raise KeyError("plan")


async def exits(client):
    sys.exit(3)


async def hangs(client):
    await asyncio.sleep(600)


async def loops(client):
    while True:
        await say(client, "solver", "a", max_tokens=1)


async def is_silent(client):
    return 1.0


async def overflows(client):
    await say(client, "solver", "a " * 600)


async def misnames(client):
    await say(client, "gpt-4o", "a")


def returns(value):
    async def fail(client):
        await say(client, "solver", "a")
        return value

    return fail


@pytest.mark.parametrize(
    ("fail", "cause"),
    [
        (raises, r"raised KeyError: 'plan'(?s:.*)in raises"),
        (exits, "SystemExit: 3"),
        (hangs, r"program_timeout=1 (?s:.*)asyncio.sleep\(600\)"),
        (loops, "max_program_calls=5"),
        (is_silent, "no reply from any agent"),
        (overflows, "at most 512"),
        (misnames, "no model 'gpt-4o'. This server has 'solver', 'checker'"),
        (returns(None), "returned None. Return the team's reward"),
        (returns(math.nan), "finite"),
        (returns({"judge": 1}), "no agent 'judge'"),
    ],
)
def test_a_failure_costs_its_rollout(fail, cause, caplog):
    async def program(row, client):
        return await fail(client) if row["prompt"] == "b" else await programs.rewarded(row, client) - 2

    rows = [{"prompt": word} for word in "abc"]
    made = programs.trainer(
        program, rows=rows, prompts_per_step=3, num_generations=3, max_program_calls=5, program_timeout=1
    )
    episodes, metrics = rollouts(made)
    failed = [episode for episode in episodes if episode.failure]
    assert metrics["program/failed"] == pytest.approx(1 / 3) and {e.row["prompt"] for e in failed} == {"b"}
    assert all(math.isnan(turn.credit) for episode in failed for turn in episode.steps[0].turns)
    assert failed[0].reward == min(episode.reward for episode in episodes if not episode.failure)
    with pytest.raises(UserError, match=cause):
        raise UserError(caplog.text)


def test_when_most_fail_the_run_stops_with_the_first_traceback():
    with pytest.raises(UserError, match=r"16 of 16 rollouts failed(?s:.*)test_programs.py(?s:.*)raise KeyError"):
        programs.trainer(lambda row, client: _raise()).train()


async def _raise():
    raise KeyError("plan")


def test_a_plain_function_that_never_ends_is_stopped():
    threads = []

    def program(row, client):
        threads.append(threading.current_thread())
        while row["prompt"] == "b":
            time.sleep(0.01)
        return client.chat.completions.create(model="solver", messages=[user("a")]).choices[0].message.content

    team = make_team(num_agents=None, agents=AGENTS, program_timeout=1)
    assert [bool(episode.failure) for episode in team.run(program, list("abc"))] == [False, True, False]
    for thread in threads:
        thread.join(30)
        assert not thread.is_alive()


PROGRAM = """
async def solve(row, client):
    messages = [{"role": "user", "content": row["word"]}]
    return (await client.chat.completions.create(model="solver", messages=messages)).choices[0].message.content

def letters(completions, **_):
    return [sum(word in "abcdefgh" for word in text.split()) / 4 for text in completions]
"""


def test_the_commands_on_rows_with_no_prompt(tiny_folder, capsys):
    Path("mine.py").write_text(PROGRAM)
    Path("words.csv").write_text("word,other\na,1\nb,2\nc,3\n")
    task = {
        "program": "mine.py:solve",
        "reward": "mine.py:letters",
        "data": {"train": "words.csv", "eval": "words.csv"},
    }
    recipe = {**training.SMALL, **task, "model": tiny_folder, "num_agents": 1, "agents": AGENTS[:1]}
    Path("train.yaml").write_text(json.dumps(recipe))
    assert main(["check", "train.yaml", "--json"]) == main(["train", "train.yaml"]) == 0
    trained = json.loads(Path("out/result.json").read_text())["after"]
    capsys.readouterr()
    assert main(["eval", "out", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["policies"][0]["accuracy"]["mean"] == pytest.approx(
        trained["accuracy"]
    )
    assert main(["ask", "out", "--column", "word=a"]) == 2 and "--program" in capsys.readouterr().err
    assert main(["ask", "out", "--column", "word=a", "--program", "mine.py:solve"]) == 0
    assert capsys.readouterr().out.strip() == Team.from_pretrained("out").generate([[user("a")]])[0].answer


async def length(row, client):
    if row["prompt"] == "c":
        raise KeyError("plan")
    return len((await say(client, "solver", row["prompt"], extra_body={"min_tokens": 9})).split())


LENGTHS = [{"name": str(n), "max_completion_length": n} for n in (1, 4)]


def test_eval_counts_a_failed_rollout_as_no_score(tiny_folder):
    rows = [{"prompt": word} for word in "abc"]
    result = evaluate(LENGTHS[:1], model=tiny_folder, agents=AGENTS, program=length, data=rows)
    [policy] = result["policies"]
    assert (policy["accuracy"]["mean"], policy["metrics"]["failed"]) == pytest.approx((2 / 3, 1 / 3))


def test_select_and_optimize_find_the_setting_that_the_program_rewards(tiny_folder):
    rows = [{"prompt": word} for word in "abdefg"]
    keys = {"model": tiny_folder, "agents": AGENTS, "program": length, "data": rows}
    assert select(LENGTHS, **keys)["winner"] == "4"
    with pytest.raises(UserError, match="no answers to read"):
        select(LENGTHS, **keys, judge=lambda first, second: "tie", output_dir="judged")
    team = Team(tiny_folder, agents=AGENTS, max_completion_length=2)
    world = TeamWorld(
        team, None, rows, program=length, parameters={"max_completion_length": [1, 8]}, prompts_per_round=2
    )
    assert optimize(world, budget=60, eval_rounds=2, output_dir="tuned")["design"]["max_completion_length"] >= 6
