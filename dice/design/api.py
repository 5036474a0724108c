"""`optimize` and `evaluate`, in memory or in a run folder."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dice.design.ledger import Ledger
from dice.design.settings import EvaluationSettings, SearchSettings
from dice.design.study import Evaluation, Optimization, Record, Study
from dice.design.worlds.world import World
from dice.engine.connect import Model
from dice.errors import ServerError, UserError
from dice.options import takes_settings
from dice.runs.folder import RunFolder
from dice.runs.identity import model_name
from dice.runs.journal import journaled_run
from dice.runs.storage import remove, write_record, write_text

# What a model replies depends on these. The rest only changes what is asked, so a resumed run may change it.
_SHAPES_REPLIES = (
    "seed",
    "constrained",
    "temperature",
    "top_p",
    "max_completion_length",
    "chat_template_kwargs",
    "precision",
    "load_in_4bit",
)


@takes_settings(SearchSettings)
def optimize(
    world: World,
    model: Model | None = None,
    *,
    optimizer_model: Model | None = None,
    output_dir: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> Record:
    """Search for the best design, and score it beside the starting one.

    Args:
        world: The simulation whose parameters are searched.
        model: The model that plays the agents: a hub id, a folder, a loaded model or a `Server`. With `None` they
            follow their rules.
        optimizer_model: The model that proposes designs in the `llm-` methods. By default it is `model`.
        output_dir: The run's folder. With `None`, nothing is written.
        resume: Whether to go on from the journal in `output_dir`.
        overwrite: Whether to replace a run that is already there.

    Returns:
        What result.json holds, with the rows of metrics.jsonl as `history`. Its 95% intervals cover the noise of
        the rounds, for the attributes that the seed drew. They do not cover the spread between searches.

    The result has:
        design: The answer. Its objective is `value`, which has a `mean` and an interval from `low` to `high`.
        start: The same for the starting design. If that failed, it has a `failure` and no value.
        difference: The answer's objective minus the start's, paired by seed. This is the interval to judge by.
        means: The mean of every action and numeric variable. The report plots a variable such as
            `effort_by_ability: {"1.25": 80}` as a curve.
        finalists: The answer, those of the other `starts`, the last point of the search, and the starting design.
        rejected: The scores of finalists that failed or lost. `failed_trials` counts the trials that failed.
        queries: The queries of the `pilot`, the `search` and the `evaluation`, and their `total`.
        usage: The numbers of `retries`, `failures`, `clipped` actions, `prompt_tokens` and `completion_tokens`.
        steps: The number of steps. The last had `rounds` rounds. `kind`, `method`, `maximize` and `parameters` say
            what was run.
        history: For each `step`, the number of its `start`, the `queries` so far, its `rounds`, its mean
            `objective`, the `design` at which the search stands, and the `answer` that it would give. The default
            method adds its `trials`.
    """
    study = Optimization(world, SearchSettings(**settings), model, optimizer_model)
    return _run(study, output_dir, resume, overwrite)


@takes_settings(EvaluationSettings)
def evaluate(
    world: World,
    model: Model | None = None,
    *,
    output_dir: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> Record:
    """Score `designs`, or a `sweep`, without searching.

    Args:
        world: The simulation in which they are scored.
        model: The model that plays the agents. With `None` they follow their rules.
        output_dir: The run's folder. With `None`, nothing is written.
        resume: Whether to go on from the journal in `output_dir`.
        overwrite: Whether to replace a run that is already there.

    Returns:
        A record whose `designs` each have a `design`, a `value`, `means`, and a paired `difference` from the first.
        All meet the same seeds, and one that fails stops the run.
    """
    return _run(Evaluation(world, EvaluationSettings(**settings), model), output_dir, resume, overwrite)


def run_in_folder(
    study: Study, folder: RunFolder, config: Record, world: Mapping[str, Any], resume: bool, overwrite: bool
) -> Record:
    """`world` holds whatever tells this world from another."""
    folder.check_free(resume, overwrite, goes_on_from="journal")
    if resume and folder.journal.exists() and isinstance(study, Optimization):
        study.go_on_with(folder.read_config().get("method"))
        config = {**config, "method": study.settings.method}
    study.load()
    identity = {
        **world,
        "model": model_name(study.model),
        "optimizer_model": model_name(getattr(study, "optimizer_model", None)),
        **{name: getattr(study.settings, name) for name in _SHAPES_REPLIES},
    }
    with journaled_run(folder, config, identity, resume, overwrite) as journal:
        for stale in (folder.result, folder.report):
            remove(stale)
        write_text(folder.metrics, "")  # the run is played again from its first step
        try:
            result = study.run(Ledger(journal), folder.log)
        except (UserError, ServerError) as error:
            kept = f"The run so far is kept in {folder.path}: mend that, then go on with resume=true."
            raise type(error)(f"{error} {kept}") from error.__cause__
        write_record(folder.result, result)
    return result


def _run(study: Study, output_dir: str | Path | None, resume: bool, overwrite: bool) -> Record:
    if output_dir is None:
        if resume:
            raise UserError("To resume, give the `output_dir` of the run.")
        history: list[Record] = []
        study.load()
        return {**study.run(Ledger(), history.append), "history": history}
    folder, kind = RunFolder(output_dir), type(study.world)
    options = {name: value for name, value in vars(study.world).items() if type(value) in (bool, int, float, str)}
    if resume and folder.journal.exists():  # an option that the world has gained since changes nothing by default
        stored = folder.read_config().get("world_options") or {}
        options = {
            key: value for key, value in options.items() if key in stored or value != getattr(kind, key, None)
        }
    world = {"world": kind.__name__, "world_options": options}
    config = {
        **world,
        "model": model_name(study.model),
        **asdict(study.settings),
        "parameters": study.space.record(),
    }
    return {**run_in_folder(study, folder, config, world, resume, overwrite), "history": folder.read_metrics()}
