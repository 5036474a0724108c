import json
from pathlib import Path

import pytest

from dice.recipes.cli import main
from dice.recipes.commands.check import describe
from dice.recipes.loading.training import METHODS
from tests import tiny, training
from tests.evaluating import replying, write_recipe

PAPER_SCALE = ["math-qwen3-4b", "math-qwen3-4b-paper"]


def check(capsys, *argv):
    status = main(["check", *argv, "--json"])
    result = json.loads(capsys.readouterr().out)
    assert status == (0 if result["valid"] else 1)
    return result


@pytest.mark.parametrize("recipe", PAPER_SCALE)
def test_memory_is_estimated_with_no_download(recipe, capsys, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("the network was used"))
    result = check(capsys, recipe, "--processes", "4")
    memory = result["memory_gb"]
    assert result["trial"] is None and memory["weights"] == pytest.approx(4.02e9 * 2 / 2**30, rel=0.01)
    lora = 36 * 16 * (2560 + 4096 + 2560 + 1024)  # q and v; a weight, its gradient and Adam's two moments
    assert memory["adapters and optimiser"] == pytest.approx(3 * lora * 16 / 2**30)
    assert memory["total"] < 80 and "memory on each of 4 GPUs" in describe(result)
    assert check(capsys, recipe, "load_in_4bit=true", "--processes", "4")["memory_gb"]["weights"] < 3
    plain = check(capsys, recipe, "gradient_checkpointing=false", "--processes", "4")["memory_gb"]
    assert plain["backward pass"] > 5 * memory["backward pass"]


def test_vllm_is_counted_and_its_installation_explained(capsys, monkeypatch):
    monkeypatch.setattr("dice.trainers.runtime.trial.serve_command", lambda python: None)
    gib, token = 2**30, 2 * 36 * 8 * 128 * 2  # a token's keys and values, in bf16
    awake = (4.02e9 * 2 + 16 * (512 + 256 + 2048) * token) / gib + 2
    beside = check(capsys, "math-qwen3-4b", "--processes", "4", "max_message_length=256")
    memory = beside["memory_gb"]
    assert beside["valid"] and "pip install vllm" in describe(beside) and not memory["sampling"]
    assert memory["vLLM, awake, at least"] == pytest.approx(awake, rel=0.01) and memory["total"] > 7.5 + 2 + awake
    apart = check(capsys, "math-qwen3-4b", "--processes", "3", "max_message_length=256", "vllm.devices=[3]")
    assert apart["vllm"]["memory_gb"] == pytest.approx(awake + 2, rel=0.01) and "vllm.devices" in describe(apart)
    assert not apart["memory_gb"]["vLLM, asleep"]
    assert check(capsys, "math-qwen3-4b", "method=dice-pc")["vllm"] is None


@pytest.mark.parametrize("recipe", PAPER_SCALE)
def test_the_paper_scale_recipes_run_with_a_tiny_model(recipe, capsys):
    tiny.model("qwen3").save_pretrained("tiny")
    tiny.tokenizer().save_pretrained("tiny")
    Path("sums.jsonl").write_text(json.dumps({"problem": "1 + 1", "solution": r"It is $\boxed{2}$."}))
    small = [
        "model=tiny",
        "data.train=sums.jsonl",
        "data.eval=sums.jsonl",
        "max_completion_length=6",
        "prompts_per_step=2",
    ]
    assert main(["check", recipe, *small, "--use_cpu"]) == 1
    said = capsys.readouterr().out
    assert "would learn nothing" in said and "No prompt's rewards varied" in said and not Path("runs").exists()
    assert "memory on the CPU" in said and "GPU" not in said and "about 0 " not in said
    assert main(["train", recipe, *small, "max_steps=2", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["steps"], result["after"]["accuracy"]) == (2, 0)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "sft"])  # which plays no rollouts
@pytest.mark.parametrize("is_game", [False, True])
def test_every_method_gets_the_checklist(method, is_game, tiny_folder, capsys):
    questions = {"data": {"train": "rows.jsonl"}, "choices": ["left", "right"]}
    task = {"environment": "tests.environments:Signal"} if is_game else questions
    if method == "dice-pc":
        task["controls"] = {**training.SMALL_LAYER, "temperature": [1, 1], "top_p": [1, 1]}
    if method == "distill":
        task["teacher"] = tiny_folder
    rows = None if is_game else [{"prompt": word, "answer": "left"} for word in "abcd"]
    write_recipe(
        rows, model=tiny_folder, method=method, num_agents=2, coordinator=False, prompts_per_step=4, **task
    )
    trial = check(capsys, "eval.yaml")["trial"]
    found = trial["checklist"]
    assert trial["rewards_vary"] and 0 < found["pass_at_1"]["mean"] < 1 and found["changed_by_seed"] > 0
    assert (found["pass_at_1_bar"], found["private_information"]) == (0.15 if is_game else 0.2, is_game)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("reply", "figures", "verdicts"),
    [
        (lambda prompt: prompt[-1], (0, 1), ["change? Hardly", "20%? Yes", "No prompt's rewards varied"]),
        (lambda prompt: "x" * prompt.startswith("Task") + "a", (0.25, 1 / 16), ["change? Yes", "20%? Too close"]),
        (lambda prompt: "z", (0, 0), ["20%? No. It is 0% (95% interval 0% to 19%)"]),
    ],
)
def test_the_checklist_of_a_model_whose_answers_are_known(reply, figures, verdicts, stand_in, capsys):
    rows = [{"prompt": f"say {word}", "answer": word} for word in "abcdefghijklmnop"]
    keys = {"method": "dice-pc", "num_agents": 1, "coordinator": False, "prompts_per_step": 1, "num_generations": 2}
    write_recipe(rows, model=replying(stand_in, reply), data={"train": "rows.jsonl"}, **keys)
    assert check(capsys, "eval.yaml")["trial"] is None and not stand_in.requests
    result = check(capsys, "eval.yaml", "--download")
    found = result["trial"]["checklist"]
    assert (found["changed_by_wording"], found["pass_at_1"]["mean"]) == figures
    assert (found["changed_by_seed"], found["varying_groups"], found["generated_tokens"]) == (0, 0, 1)
    assert all(verdict in describe(result) for verdict in verdicts)


@pytest.mark.parametrize("recipe", ["team-or-solo", "select-prompt", "contest"])
def test_another_kind_of_recipe_is_sent_to_its_own_command(recipe, capsys):
    assert main(["check", recipe]) == 2
    assert "`dice eval`" in capsys.readouterr().err
