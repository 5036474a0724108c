"""The recipes that bear the DICE paper's name, beside what the paper prints."""

from dataclasses import asdict
from operator import attrgetter

import pytest

from dice import UserError
from dice.recipes.loading.jobs import EvalJob
from dice.recipes.loading.training import Job
from dice.runs.folder import RunFolder

# Each is a setting, the paper's value, and where the paper gives it.
BOTH = [
    ("recipe.model", "Qwen/Qwen3-4B-Base", "table 6"),
    ("args.num_agents", 3, "6.1"),
    ("args.coordinator", True, "6.1"),
    ("args.max_message_length", 70, "6.1"),
    ("args.protocol", "one_shot", "6.1"),
    ("args.aggregation", "best_of_n", "5.2"),
    ("args.paid_by", "team_answer", "3.1: a reward depends on the public outcome"),
    ("args.num_generations", 8, "6.1.1"),
    ("args.max_steps", 200, "6.1.1"),
    ("args.alpha_low", 0.01, "6.1.1"),
    ("args.alpha_high", 0.1, "6.1.1"),
    ("args.entropy_threshold", 1.5, "6.1.1"),
    ("args.token_partition", "entropy", "table 13"),
    ("args.alpha_multiplier", 1, "table 14"),
    ("args.stop_metric", "abr", "6.1.1"),
    ("args.target_gap", 0.1, "6.1.1"),
    ("args.clusters", 1, "eq. 18 and 19: the mixer is flat"),
]
DICE_PC = [
    ("args.controls.gate", True, "table 13: Local-Global, as in 6.3.3"),
    ("args.mixer", True, "algorithm 1"),
    ("args.policy_rate", 1, "5.2"),
    ("args.learning_rate", 3e-4, "6.1.1"),
    ("args.replay_size", 10_000, "6.1.1"),
    ("args.replay_batch_size", 256, "6.1.1"),
    ("args.controls.belief_width", 256, "C.8"),
    ("args.controls.belief_layers", 2, "C.8"),
    ("args.controls.belief_tokens", 2048, "C.8"),
]
DICE_FT = [
    ("args.learning_rate", 1e-5, "6.1.1"),
    ("args.critic_learning_rate", 3e-4, "6.1.1"),
    ("args.adam_beta1", 0.9, "6.1.1"),
    ("args.adam_beta2", 0.999, "6.1.1"),
    ("args.lr_scheduler_type", "constant", "C.8"),
    ("args.epsilon", 0.2, "6.1.1"),
    ("args.regularizer", "entropy", "eq. 22"),
    ("args.advantage", "paper", "eq. 21"),
    ("args.group_weight", 0.5, "eq. 21"),
    ("args.mask_truncated_completions", True, "5.3"),
    ("args.target_kl", 0.05, "5.3"),
    ("args.kl_coef", 0.01, "table 14"),
    ("args.kl_budget", 0.3, "5.3"),
    ("args.max_kl_budget", 0, "line 9: nothing lifts the budget"),
    ("args.max_rollbacks", None, "line 9: an update is only rejected"),
    ("args.learns_beliefs", True, "C.8"),
    ("args.belief_width", 256, "C.8"),
]
SERVER = "model={url: 'http://127.0.0.1:1/v1', model: m}"


@pytest.mark.parametrize(
    ("command", "table"),
    [("paper-reasoning", DICE_PC), ("paper-reasoning method=dice-ft", DICE_FT), ("math-qwen3-4b-paper", DICE_FT)],
)
def test_a_paper_recipe_resolves_to_the_papers_main_row(command, table):
    name, *overrides = command.split()
    job, rows = Job(name, overrides), [*BOTH, *table]
    assert [(key, attrgetter(key)(job), place) for key, _, place in rows] == rows
    if table is DICE_FT:
        assert (job.peft_config().r, job.peft_config().lora_alpha) == (16, 32)


def test_the_baselines_are_the_prompting_rows_of_table_6():
    job = EvalJob("paper-baselines", ["data.train=null", "data.eval=null", "benchmark_options.sample_size=2"])
    policies = {policy.name: policy for policy in job.listed}
    assert {policy.model for policy in policies.values()} == {"Qwen/Qwen3-4B"}  # the instruct model
    assert policies["self_consistency"].baseline.num_samples == 64
    assert {"zero_shot_cot", "few_shot_cot", "tree_of_thoughts", "react", "debate_judge", "role_play"} < {*policies}


def test_the_recipe_still_serves_other_methods_and_one_temperature(caplog):
    assert Job("paper-reasoning", ["method=grpo", "num_agents=1"]).args.method == "grpo"
    with pytest.raises(UserError, match="target_gap"):
        Job("paper-reasoning", ["method=grpo", "target_gap=0.1"])
    args = Job("paper-reasoning", ["alpha=0.05"]).args
    assert (args.alpha, args.alpha_high) == (0.05, None) and not caplog.text
    assert Job("paper-reasoning", [SERVER]).args.alpha_high is None and "one temperature" in caplog.text


@pytest.mark.parametrize(
    ("name", "former"),
    [
        ("paper-reasoning", {"preset": "default", "controls": {}, "target_gap": "auto"}),
        ("math-qwen3-4b-paper", {"model": "Qwen/Qwen3-4B", "target_gap": None}),
    ],
)
def test_a_run_of_an_earlier_recipe_is_resumed_by_that_name_with_its_own_settings(name, former):
    earlier = Job(name, [])
    earlier = {"model": earlier.recipe.model, **asdict(earlier.args), "paid_by": "own_answer", **former}
    del earlier["stop_metric"]
    folder = RunFolder(f"runs/{name}")
    folder.checkpoint(1).mkdir(parents=True)
    folder.write_config(earlier)

    job = Job(name, ["resume=true", "max_steps=300"])
    args = job.args
    assert (job.recipe.model, args.target_gap, args.max_steps) == (earlier["model"], former["target_gap"], 300)
    assert (args.paid_by, args.stop_metric) == ("own_answer", "regularised_gap")
    if args.method == "dice-pc":
        assert (args.alpha_high, args.controls.gate, args.controls.actions) == (None, False, [])
    assert Job(name, []).args.paid_by == "team_answer"
