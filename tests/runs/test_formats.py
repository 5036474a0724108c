"""What users have stored must open in every later version. Never regenerate a fixture: add one for a new format."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from peft import LoraConfig
from safetensors.torch import load_file

from dice import Agent, Team
from dice.trainers import DiceFTConfig, DiceFTTrainer, DicePCTrainer
from tests import tiny, training

FORMAT_1 = Path(__file__).parent / "format_1"
SOLVER = Agent("solver", role="g")
RUNS = {
    "dice_ft": {"num_agents": 1, "agents": [SOLVER], "aggregation": "critic", "kl_budget": 10, "mixer": False},
    "dice_pc": {"kind": DicePCTrainer, "controls": {"belief_width": 4}, "policy_rate": 1, "mixer": False},
}
FOLDERS = [".", "checkpoints/step-000001"]


@pytest.mark.parametrize("folder", FOLDERS)
def test_adapters_of_format_1_load_whole(folder):
    team = Team.from_pretrained(FORMAT_1 / "dice_ft" / folder, tiny.model(), device="cpu")
    stored = load_file(FORMAT_1 / "dice_ft" / folder / "agents/solver/adapter_model.safetensors")
    loaded = team.engine.network.adapters.parameters["solver"]
    assert len(stored) == len(loaded) and team.agents == [SOLVER]
    assert all(
        torch.equal(w, stored["base_model.model." + key.replace(".solver", "")]) for key, w in loaded.items()
    )
    assert team.generate(["a b"])[0].usage.prompt_tokens == 3


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_decision_layer_of_format_1_has_the_beliefs_that_it_had(folder):
    team = Team.from_pretrained(FORMAT_1 / "dice_pc" / folder, tiny.model(), device="cpu")
    assert team.decision_layer.encoder(["A b, 12"])[0].tolist() == pytest.approx(
        [0.7947, -1.6746, 0.1416, 0.7468], abs=1e-3
    )


@pytest.mark.parametrize("name", RUNS)
def test_a_run_of_format_1_resumes(name):
    shutil.copytree(FORMAT_1 / name, "out")
    [first] = training.metrics()
    training.trainer(max_steps=2, **RUNS[name]).train(resume_from_checkpoint=True)
    kept, second = training.metrics()
    assert kept == first and json.loads(Path("out/result.json").read_text())["steps"] == 2
    # Both would be as at the start if the stored weights had been lost.
    assert second["kl"] > 1e-3 if name == "dice_ft" else second["entropy"] < first["entropy"]


# Commit 201234c trained this program for 8 steps on the automatic defaults. By then they had found the task
# cooperative, and the reference had begun to follow the agents. The run's own path was replaced with /example.
PROGRAM_RUN = FORMAT_1 / "program"
PROGRAM_AGENTS = ["solver", "checker"]
PROGRAM_ROWS = [{"prompt": prompt} for prompt in ("a d", "b e", "c f", "a e")]
# A checkpoint's team is one update behind the run's, as that update had not been judged yet.
PROGRAM_ANSWERS = {
    ".": ["c c c c | h h h h", "h c c n | h h h h", "l c c c | h h h h", "a a a a | left a left a"],
    "checkpoints/step-000008": ["c c c c | h h h h", "h c c n | h h h h", "l c c c | h h h h", "a a a a | e a a a"],
}


async def draft_and_check(row, client):
    async def ask(agent, text):
        reply = await client.chat.completions.create(model=agent, messages=[{"role": "user", "content": text}])
        return reply.choices[0].message.content

    draft = await ask("solver", row["prompt"])
    verdict = await ask("checker", f"left {draft}")
    return f"{draft} | {verdict}"


def early_letters(completions, **_):
    return [sum(word in "abcdefgh" for word in text.split()) / 8 for text in completions]


def saved_adapters(folder):
    return {name: load_file(Path(folder, "agents", name, "adapter_model.safetensors")) for name in PROGRAM_AGENTS}


@pytest.mark.parametrize("folder", PROGRAM_ANSWERS)
def test_the_team_of_a_programs_run_loads_whole(folder):
    team = Team.from_pretrained(PROGRAM_RUN / folder, device="cpu")
    assert [agent.name for agent in team.agents] == PROGRAM_AGENTS
    team.save_pretrained("again")
    torch.testing.assert_close(saved_adapters("again"), saved_adapters(PROGRAM_RUN / folder), rtol=0, atol=0)


@pytest.mark.parametrize("folder", PROGRAM_ANSWERS)
def test_the_team_of_a_programs_run_gives_the_answers_that_it_gave(folder):
    team = Team.from_pretrained(PROGRAM_RUN / folder, device="cpu")
    assert [episode.answer for episode in team.run(draft_and_check, PROGRAM_ROWS)] == PROGRAM_ANSWERS[folder]


def test_a_programs_run_resumes():
    shutil.copytree(PROGRAM_RUN, "out")
    earlier = training.metrics()
    args = DiceFTConfig(
        output_dir="out",
        agents=[{"name": name} for name in PROGRAM_AGENTS],
        max_steps=9,
        prompts_per_step=4,
        num_generations=8,
        max_completion_length=4,
        learning_rate=1e-4,  # a hundredth of the run's, so that the ninth step barely moves the weights
        precision="fp32",
        use_cpu=True,
        disable_tqdm=True,
    )
    DiceFTTrainer(
        "out/stored_model",
        early_letters,
        args,
        PROGRAM_ROWS,
        program=draft_and_check,
        peft_config=LoraConfig(r=4, lora_alpha=8),
    ).train(resume_from_checkpoint=True)

    *kept, ninth = training.metrics()
    assert kept == earlier and ninth["step"] == 9
    stored, resumed = saved_adapters(PROGRAM_RUN), saved_adapters("out")
    for name in PROGRAM_AGENTS:
        moved = max((resumed[name][key] - weight).abs().max() for key, weight in stored[name].items())
        assert 0 < moved < 1e-3
    assert ninth["signal"] > 4  # the stored evidence gives 5, and one batch alone about half of that
