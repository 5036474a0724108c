"""What `dice check` finds out before a run: the memory that it needs, and how one step goes."""

import logging
import math
import random
import time
from typing import Any

from dice.data.reading import Rows
from dice.engine.memory import StepSize, training_memory, vllm_memory
from dice.engine.remote.vllm_install import how_to_install, serve_command
from dice.engine.settings import EngineSettings, VLLMLaunch
from dice.errors import UserError
from dice.evaluation.checklist import run_checklist
from dice.evaluation.diagnosis import diagnose
from dice.team.episode import Episode
from dice.team.prompts import scene_of
from dice.team.storage.saved import is_team, read_team
from dice.team.tasks.program_replay import recombinable_share
from dice.terminal import counted

logger = logging.getLogger(__name__)

_ASSUMED_PROMPT_TOKENS = 512
_SAMPLES_SHOWN = 4
_QUESTIONS_TRIED = 16


def estimate_memory(
    model: str, peft_config: Any, args: Any, train: Rows | None, processes: int, device: str = "cuda"
) -> dict[str, float]:
    """GiB by part, for one of `processes` on a `device`. With no rows, a prompt's length is assumed."""
    step = _step_size(args, train, processes, device)
    return training_memory(model, peft_config, args, step, device, _local_teacher(args))


def _local_teacher(args: Any) -> tuple[str, EngineSettings] | None:
    """Its model, and how that is loaded. A server or a function takes none of this process's memory."""
    teacher = args.teacher
    if not isinstance(teacher, str) or ".py:" in teacher:
        return None
    if not is_team(teacher):
        return teacher, args
    saved = read_team(teacher)
    return (saved.base_model, saved.settings) if isinstance(saved.base_model, str) else None


def vllm_needs(
    model: str, peft_config: Any, args: Any, train: Rows | None, processes: int, device: str
) -> dict[str, Any] | None:
    """For a run that starts vLLM: whether that is missing, and the GiB that it needs on GPUs of its own."""
    launch = getattr(args, "vllm", None)
    if not isinstance(launch, VLLMLaunch):
        return None
    try:
        missing = None if serve_command(launch.python) else f"vLLM is not installed. {how_to_install()}"
    except UserError as error:
        missing = f"{error} {how_to_install()}"
    step = _step_size(args, train, processes, device)
    own = vllm_memory(model, peft_config, args, step) if isinstance(launch.devices, list) else None
    return {"missing": missing, "memory_gb": own}


def _step_size(args: Any, train: Rows | None, processes: int, device: str) -> StepSize:
    prompt = max(len(str(scene_of(row, args).task)) for row in train) // 3 if train else _ASSUMED_PROMPT_TOKENS
    is_supervised = args.method == "sft"
    vllm = getattr(args, "vllm", None)
    takes_turns = isinstance(vllm, VLLMLaunch) and vllm.devices is None
    return StepSize(
        prompts=math.ceil(args.prompts_per_step / processes),
        samples=1 if is_supervised else args.num_generations,
        agents=len(args.learners),
        prompt_tokens=prompt + args.max_message_length * args.coordinator,
        completion_tokens=args.max_completion_length,
        has_critics=args.method == "ppo" or getattr(args, "blend", 1) != 1 or args.aggregation == "critic",
        samples_here=not is_supervised and (vllm is None or (takes_turns and device != "cuda")),
        takes_turns=takes_turns and device == "cuda",
    )


def try_step(trainer: Any, train: Rows | None, is_game: bool, prompts: int | None = None) -> dict[str, Any]:
    """The checklist, on so many `prompts` if that is given, and then one step of training."""
    args = trainer.args
    count, rollouts = (
        prompts or (args.prompts_per_step if is_game else _QUESTIONS_TRIED),
        max(args.num_generations, 2),
    )
    rows = random.Random(args.seed).sample(train, min(count, len(train))) if train else [{}] * count
    checklist, episodes = run_checklist(
        trainer.team, trainer.task, rows, rollouts, args.seed, args.prompts_per_step
    )
    trainer._take_logged()
    logger.info("Timing one step of training, on %s.", counted(args.prompts_per_step, "prompt"))
    started = time.perf_counter()
    metrics = trainer.training_step()
    seconds = time.perf_counter() - started
    called = {call.agent for episode in episodes for call in episode.calls}
    has_no_signal = not checklist["varying_groups"] and "no_signal" in trainer.result
    return {
        "samples": [
            {"completion": " > ".join(step.outcome for step in episode.steps), "reward": episode.reward}
            for episode in episodes[::rollouts][:_SAMPLES_SHOWN]
        ],
        "reward": metrics["reward"],
        "rewards_vary": checklist["varying_groups"] > 0,
        "no_signal": diagnose(trainer.team, episodes) if has_no_signal else None,
        "checklist": checklist,
        "recombinable": _recombinable(args, episodes),
        "truncated": metrics["truncated"],
        "never_called": [
            name for name, own in trainer.result["agents"].items() if not own["calls"] and name not in called
        ],
        "step_seconds": seconds,
        "run_seconds": seconds * trainer.args.max_steps,
    }


def try_examples(trainer: Any) -> dict[str, Any]:
    """What a supervised run would learn from, and the time of one step. It is empty if a teacher would be asked."""
    if not (examples := trainer._examples):
        return {}
    first = examples.train[0].examples[0]
    span, decode = examples.span(first), examples.engine_of(first.agent).codec.tokenizer.decode
    started = time.perf_counter()
    trainer.training_step()
    seconds = time.perf_counter() - started
    return {
        "examples": examples.figures,
        "first": {"agent": first.agent, "prompt": decode(list(span.prompt)), "reply": decode(list(span.tokens))},
        "step_seconds": seconds,
        "max_steps": trainer.state.max_steps,
        "run_seconds": seconds * trainer.state.max_steps,
    }


def _recombinable(args: Any, episodes: list[Episode]) -> float | None:
    """For a program that does not ask for recombined credit, the share of its rollouts that this could help."""
    applies = episodes[0].is_program and not args.recombined_credit
    return recombinable_share(episodes, args.learners) if applies else None
