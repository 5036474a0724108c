"""`dice check RECIPE`: validate it, estimate its memory, and try it if the model is at hand."""

import logging
import math
import sys
import tempfile
import textwrap
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

from dice.data.reading import is_hub_id
from dice.errors import UserError
from dice.recipes.loading.recipe import add_recipe_arguments, open_recipe, trusts_code
from dice.recipes.loading.training import Job
from dice.runs.identity import model_name
from dice.tasks.answers import exact_match
from dice.team.examples import describe_left_out
from dice.terminal import counted, duration, excerpt, table

logger = logging.getLogger(__name__)

_SENSITIVE = 0.1  # the paper gives no figure
_WORTH_RECOMBINING = 0.25
_RECOMBINE = (
    "recombined_credit=true should help: in {:.0%} of the rollouts, one reward judges several calls that other "
    "rollouts answered differently. It needs no more model calls, but it runs the program and its tools many times "
    "more, so leave it off if they cost money or change anything."
)


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser)
    parser.add_argument("--download", action="store_true", help="fetch the weights and data that a trial needs")
    parser.add_argument(
        "--prompts", type=int, metavar="N", help="try only so many prompts, and time a step of at most as many"
    )
    parser.add_argument(
        "--processes",
        type=int,
        metavar="N",
        help="estimate the memory for N GPUs; the default is this machine's device",
    )


def run(options: Namespace) -> dict[str, Any]:
    prompts = getattr(options, "prompts", None)
    for flag, count in {"--processes": options.processes, "--prompts": prompts}.items():
        if count is not None and count < 1:
            raise UserError(f"{flag} must be at least 1.")
    _, keys = open_recipe(options.recipe, options.overrides, trusts_code(options))
    if others := keys.keys() & {"policies", "grid", "world"}:
        raise UserError(
            f"This recipe has `{min(others)}`, and `dice check` is for training recipes. "
            "`dice eval`, `dice select` and `dice optimize` check theirs before they start."
        )
    job = Job(options.recipe, options.overrides, trusts_code(options))
    args, recipe = job.args, job.recipe
    task = job.task()
    reads_data = options.download or not any(
        is_hub_id(source) for source in (recipe.data.train, recipe.data.eval) if isinstance(source, str)
    )
    train, held_out = job.read_data() if reads_data else (None, None)

    from dice.engine.memory import has_weights_here
    from dice.engine.model.precision import choose_device
    from dice.evaluation.diagnosis import NOT_A_CHOICE, cannot_pick_answer
    from dice.trainers.runtime.trial import estimate_memory, try_examples, try_step, vllm_needs

    is_game, is_supervised, memory, vllm = bool(task["environment"]), args.method == "sft", None, None
    here, processes = "cpu" if args.use_cpu else choose_device(None, args.use_mps).type, options.processes or 1
    device = "cuda" if options.processes and not args.use_cpu else here  # what the estimate is for
    if job.tunes_adapters:
        prompted = None if is_game or is_supervised or recipe.program or recipe.tool_environment else train
        run_size = str(job.base_model), job.peft_config(), args, prompted, processes, device
        memory, vllm = estimate_memory(*run_size), vllm_needs(*run_size)
    result: dict[str, Any] = {
        "model": model_name(recipe.model),
        "train_rows": train and len(train),
        "eval_rows": held_out and len(held_out),
        "processes": processes,
        "device": device,
        "memory_gb": memory,
        "vllm": vllm,
        "no_signal": None,
        "trial": None,
    }
    is_here = isinstance(job.base_model, str) and has_weights_here(job.base_model)
    if reads_data and (options.download or is_here):
        with tempfile.TemporaryDirectory() as folder:
            quiet: dict[str, Any] = {"report_to": None, "eval_steps": None, "shard_base_model": False}
            quiet |= {"keep_best": False, "prompts_per_step": min(args.prompts_per_step, prompts or sys.maxsize)}
            has_vllm = bool(getattr(args, "vllm", None))  # it takes minutes to start
            quiet |= {"vllm": None, "rollout_lag": 0} if hasattr(args, "vllm") else {}
            job.args = replace(args, output_dir=folder, **quiet)
            if is_supervised:  # what the user left open follows the data
                job.args.given = args.given
            trainer = job.make_trainer(train, None, task)
            if is_supervised:
                return {"valid": True, **result, "supervised": {**try_examples(trainer), "device": here}}
            trial = try_step(trainer, train, is_game, prompts)
            trial["run_seconds"] *= args.prompts_per_step / job.args.prompts_per_step
            result["trial"] = {**trial, "device": here, "max_steps": args.max_steps, "left_out_vllm": has_vllm}
    if result["trial"]:
        result["no_signal"] = result["trial"].pop("no_signal")
    elif train and exact_match in (task["reward_funcs"] or ()) and cannot_pick_answer(train, args):
        result["no_signal"] = f"Training would have no signal. {NOT_A_CHOICE}"
    return {"valid": not result["no_signal"], **result}


def describe(result: dict[str, Any]) -> str:
    lines = [f"The recipe is valid. Model: {result['model']}."]
    if result.get("no_signal"):
        lines = [f"The recipe runs, but would learn nothing. Model: {result['model']}.", result["no_signal"], ""]
    if result["train_rows"]:
        lines.append(
            f"Data: {counted(result['train_rows'], 'training row')}, {result['eval_rows'] or 0:,} for evaluation."
        )
    elif not result["trial"]:
        lines.append("No data was read.")
    if result["memory_gb"]:
        parts = [[part, f"{gb:.1f}" if gb >= 0.05 else "<0.1"] for part, gb in result["memory_gb"].items() if gb]
        place = _place(result["device"], result["processes"])
        lines += ["", f"Estimated peak memory {place}, in GiB:", table(parts, indent="  ")]
    if vllm := result.get("vllm"):
        if vllm["memory_gb"]:
            lines.append(f"vLLM needs at least {vllm['memory_gb']:.1f} GiB more, on the GPUs in vllm.devices.")
        lines += ["", vllm["missing"]] if vllm["missing"] else []
    if "supervised" in result:
        return "\n".join([*lines, "", *_supervised(result["supervised"])])
    trial = result["trial"]
    if not trial:
        return "\n".join([*lines, "", "Nothing was downloaded or run. Add --download to try a step."])
    lines += ["", "Samples and their rewards:"]
    lines += [f"  {sample['reward']:6.2f}  {sample['completion'][:90]!r}" for sample in trial["samples"]]
    lines.append(
        f"One step: mean reward {trial['reward']:.3f}; {trial['truncated']:.0%} of answers hit the length limit."
    )
    lines.append(f"It took {_timing(trial)}")
    if trial.get("left_out_vllm"):
        lines.append("That step was sampled without vLLM, so the run's own time will differ.")
    if idle := trial.get("never_called"):
        lines.append(
            f"No rollout called {' or '.join(map(repr, idle))}. Check the agents' names and their `match`."
        )
    if (share := trial.get("recombinable") or 0) >= _WORTH_RECOMBINING:
        lines += ["", textwrap.fill(_RECOMBINE.format(share), 116)]
    found = trial["checklist"]
    lines += [
        "",
        f"The paper's checklist, on {counted(found['prompts'], 'prompt')} with {found['rollouts']} rollouts each:",
    ]
    for ask in (_sensitivity, _capacity, _variation, _asymmetry, _cost):
        lines.append(textwrap.fill(ask(found), 116, initial_indent="- ", subsequent_indent="  "))
    return "\n".join(lines)


def _supervised(trial: dict[str, Any]) -> list[str]:
    if "examples" not in trial:
        return ["The teacher was not asked, as its calls may cost money. To try it, train on a few rows."]
    examples, first = trial["examples"], trial["first"]
    calls = [[name, f"{own['calls']:,}", f"{own['held_out_calls']:,}"] for name, own in examples["agents"].items()]
    return [
        f"It learns from {counted(examples['records'], 'record')}:",
        table([["agent", "calls", "held out"], *calls], indent="  "),
        *describe_left_out(examples["left_out"]),
        f"The first call, as {first['agent']} reads it: {excerpt(first['prompt'])}",
        f"The reply that it learns: {excerpt(first['reply'])}",
        f"One step took {_timing(trial)}",
    ]


def _timing(trial: dict[str, Any]) -> str:
    return (
        f"{duration(trial['step_seconds'])} {_place(trial['device'], 1)}, so a run of "
        f"{counted(trial['max_steps'], 'step')} takes about {duration(trial['run_seconds'])}."
    )


def _place(device: str, processes: int) -> str:
    if device == "cpu":
        return "on the CPU" if processes == 1 else f"of each of {processes} processes on the CPU"
    return "on one GPU" if processes == 1 else f"on each of {processes} GPUs"


def _sensitivity(found: dict[str, Any]) -> str:
    question, wording, seed = "Do answers change?", found["changed_by_wording"], found["changed_by_seed"]
    if wording is None:
        return f"{question} Not tried: the prompts leave no room for other words, or the agents no choice."
    figures = f"Rewording changed {wording:.0%} of one agent's answers" + (
        "." if seed is None else f", and sampling {seed:.0%}."
    )
    if wording >= _SENSITIVE:
        return f"{question} Yes. {figures} The paper reads that as room for coordination."
    return f"{question} Hardly. {figures} If they are also wrong, the model is the limit, not coordination."


def _capacity(found: dict[str, Any]) -> str:
    bar, (mean, low, high) = found["pass_at_1_bar"], found["pass_at_1"].values()
    if math.isnan(mean):
        return "Is the model able enough? Unknown: the first reward function judged no answer."
    if bar is None:
        return f"Is the model able enough? The mean score is {mean:.3f}. It is no pass rate, so no bar applies."
    question = f"Is pass@1 at least {bar:.0%}?"
    figure = f"It is {mean:.0%}" + ("." if math.isnan(low) else f" (95% interval {low:.0%} to {high:.0%}).")
    if low < bar < high:
        return f"{question} Too close to tell. {figure}"
    if mean >= bar:
        return f"{question} Yes. {figure}"
    return (
        f"{question} No. {figure} The paper's gains from coordination needed that much, and it advises a larger "
        "model. Fine-tuning may still learn, if rewards vary."
    )


def _variation(found: dict[str, Any]) -> str:
    question, share = "Do rewards vary within groups?", found["varying_groups"]
    if share:
        return f"{question} Yes, on {share:.0%} of the prompts."
    return f"{question} No prompt's rewards varied. Training needs some that do: check the reward and the prompt."


def _asymmetry(found: dict[str, Any]) -> str:
    question = "Do agents have private information?"
    if found["private_information"]:
        return f"{question} Yes, and the paper's largest gains are on such tasks."
    return f"{question} No, so expect smaller gains from a team."


def _cost(found: dict[str, Any]) -> str:
    return (
        f"What does it cost? The team generates {found['generated_tokens']:,.0f} tokens a rollout. "
        "`dice eval` compares it with one model that has as many."
    )
