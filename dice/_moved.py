"""The import paths of earlier releases, which keep working. All paths here are relative to `dice`."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# The old package, the new package, and the modules that went there, each as `name` or `old_name:new_name`.
_MOVES = """
.                 data                           codepages:textfiles textfiles
design            design.methods                 methods:perturbation bayes descent pilot proposers resolution
design            design.methods                 search
design            design.worlds                  acting agents contest contest_theory prompts rounds simulator
design            design.worlds                  supply_chain team_world world
engine            engine.decoding                generation:loop sampling text
engine            engine.model                   adapters head hooks linear loading merging network precision
engine            engine.model                   routing sharding
engine            engine.remote                  server vllm vllm_launch
engine            engine.runners                 attention cache packed padded runner:base
engine            engine.runners                 shortcuts:runner_selection trace:activations
engine.runners    engine.runners                 shortcuts:runner_selection trace:activations
engine            engine.scoring                 choices review:scored_batch scores token_scoring:tokens
evaluation        .                              estimates:intervals intervals
evaluation        evaluation                     matching:runner transcripts:metrics
evaluation        policies                       seating:cross_play
evaluation        team                           forgiving:team
policies          engine                         batcher:scheduler
policies          policies                       seating:cross_play
recipes           design                         optimize_team:tuning
recipes           evaluation                     evaluate_job:api evaluate_runner:runner
recipes           policies                       evaluate_policies:reader
recipes           recipes.commands               ask audit_judge bundled check evaluate export grade optimize plan
recipes           recipes.commands               report select_policy serve study team_arguments
recipes           recipes.loading                job:training recipe
recipes           runs                           common:keys
recipes           selection                      selection_job:api
recipes           tasks                          user_code
recipes           team                           task:task_keys
selection         engine                         gathering:scheduler
selection         policies                       lineup:pool policies:reader sharing:engines
selection         selection                      accounts:result contest:loop inputs:selector
selection         selection.judges               judges:functions audit duel labels llm_judge:llm terminal web
selection         selection.methods              methods:table baselines bradley_terry race rule structured tally
selection         selection.methods              unstructured
selection         selection.planning             planning:split pilot
serving           chat                           requests:protocol responses:protocol
serving           engine                         batcher:scheduler
tasks             tasks                          awaiting:event_loop
tasks             team                           tools
tasks             tasks.bundled                  relay
tasks             data                           arrow json_records limits reading stream tables template
tasks             data                           workbooks:tables
tasks             tasks                          games:benchmarks
tasks.benchmarks  tasks                          maths_answers:answers
tasks.benchmarks  tasks.benchmarks               interactive:text_game
tasks.benchmarks  tasks.benchmarks.arbench       arbench:benchmark detective_cases
tasks.benchmarks  tasks.benchmarks.coordination  coordination:benchmark
tasks.benchmarks  tasks.benchmarks.logic         logic:benchmark autologi zebra zebra_puzzles
tasks.benchmarks  tasks.benchmarks.maths         maths:benchmark maths_equality:equality maths_problems:problems
tasks.benchmarks  tasks.benchmarks.planbench     planbench:benchmark plan_domains:domains plan_execution:execution
tasks.benchmarks  tasks.benchmarks.planbench     plan_problems:problems plan_reading:reading
tasks.benchmarks  tasks.benchmarks.travelplanner travelplanner:benchmark travel_checks:checks travel_plans:plans
tasks.benchmarks  tasks.benchmarks.travelplanner travel_queries:queries travel_sample:sample travel_sandbox:sandbox
tasks.benchmarks  tasks.benchmarks.travelplanner travel_tools:tools
tasks.games       tasks.benchmarks               replies:text_game text_game
tasks.games       tasks.benchmarks.arbench       detective guessing situations
tasks.games       tasks.benchmarks.coordination  capture escape hanabi hanabi_conventions hanabi_player hanabi_view
tasks.games       tasks.benchmarks.coordination  kitchen overcooked
team              policies                       policy_entries:policy
team              team                           forgiving:team programs:tasks protocols:turns
team              team.tasks                     dataset_task:dataset environment_task:environment replay
team              team.tasks                     matches:environment questions:dataset sampled_game
team              team.tasks                     tool_environments:tool_environment
team              team.storage                   storage:files card hub:saved saved vetting:saved
team              trainers.components            transitions
team.programs     chat                           endpoint loopback protocol
team.programs     engine                         pacing:scheduler
team.programs     team                           calls
team.programs     team.tasks                     run:program_run task:program
trainers          trainers.components            actor batch critics kl_budget safeguard snapshot stability
trainers          trainers.runtime               assembly callbacks checkpoints preflight
trainers          trainers.runtime               ranks:distributed scoring served
trainers          runs                           interrupts:signals
trainers.components trainers.components          evidence:learning_signal motion:cycle_detection
trainers.components trainers.components          regime:auto_defaults
trainers.runtime  runs                           interrupts:signals
trainers.runtime  trainers.runtime               casting:trainable_adapters
"""
MODULES = {
    f"{old}.{name.split(':')[0]}".lstrip("."): f"{new}.{name.split(':')[-1]}".lstrip(".")
    for old, new, *names in map(str.split, _MOVES.strip().splitlines())
    for name in names
}
# Names that were changed, or that left their module, as `old.module:Name` and `new.module:Name`.
NAMES = {
    "control.settings:Action": "control.settings:AgentAction",
    "design.acting:Actor": "design.worlds.acting:ActionChooser",
    "design.acting:Turn": "design.worlds.acting:ActionRequest",
    "design.rounds:Round": "design.worlds.rounds:WorldRound",
    "design.search:Step": "design.methods.search:SearchStep",
    "engine.attention:Families": "engine.runners.attention:TreeAttention",
    "engine.attention:Family": "engine.runners.attention:Band",
    "engine.cache:SharedPromptCache": "engine.runners.cache:PrefixCache",
    "engine.records:Feed": "engine.scheduler:Scheduler",
    "engine.review:Review": "engine.scoring.scored_batch:ScoredBatch",
    "engine.runners.attention:Families": "engine.runners.attention:TreeAttention",
    "engine.runners.attention:Family": "engine.runners.attention:Band",
    "engine.runners.base:Draft": "engine.runners.base:DecodeSequence",
    "engine.runners.cache:Lease": "engine.runners.cache:BlockTable",
    "engine.runners.cache:SharedPromptCache": "engine.runners.cache:PrefixCache",
    "engine.runners.trace:HostTape": "engine.runners.activations:HostCache",
    "engine.runners.trace:Tape": "engine.runners.activations:LayerCache",
    "engine.runners.trace:Trace": "engine.runners.activations:ActivationCache",
    "engine.trace:Tape": "engine.runners.activations:LayerCache",
    "engine.trace:Trace": "engine.runners.activations:ActivationCache",
    "evaluation.diagnosis:SignalWatch": "trainers.components.learning_signal:SignalWatch",
    "evaluation.estimates:best_of_k": "evaluation.standings:best_of_k",
    "evaluation.forgiving:ForgivingTeam": "team.team:Team",
    "policies.batcher:RequestBatcher": "engine.scheduler:Scheduler",
    "recipes.common:Data": "team.task_keys:Data",
    "recipes.evaluate_job:EvalJob": "recipes.loading.jobs:EvalJob",
    "recipes.evaluate_runner:Loader": "policies.pool:PolicyPool",
    "recipes.evaluate_runner:Runner": "evaluation.runner:EvalRunner",
    "recipes.optimize:Recipe": "recipes.commands.optimize:OptimizeRecipe",
    "recipes.selection_job:SelectionJob": "recipes.loading.jobs:SelectionJob",
    "selection.contest:Contest": "selection.loop:SelectionLoop",
    "selection.duel:Task": "selection.judges.duel:Question",
    "selection.gathering:Gathering": "engine.scheduler:Scheduler",
    "selection.lineup:Lineup": "policies.pool:PolicyPool",
    "selection.policies:make_policies": "policies.reader:read_policies",
    "serving.answering:Job": "serving.answering:ChatJob",
    "serving.batcher:Batcher": "engine.scheduler:Scheduler",
    "serving.batcher:CallQueue": "engine.scheduler:Scheduler",
    "tasks.benchmarks.graded:Verdict": "tasks.benchmarks.graded:Grade",
    "tasks.benchmarks.maths_answers:plain_number": "tasks.benchmarks.maths.benchmark:plain_number",
    "tasks.benchmarks.maths_answers:plain_words": "tasks.benchmarks.maths.benchmark:plain_words",
    "team.forgiving:ForgivingTeam": "team.team:Team",
    "team.matches:Matches": "team.tasks.environment:EnvironmentTask",
    "team.programs.calls:Line": "engine.scheduler:Scheduler",
    "team.programs.pacing:Pacer": "engine.scheduler:Scheduler",
    "team.prompts:View": "team.prompts:AgentContext",
    "team.questions:Questions": "team.tasks.dataset:DatasetTask",
    "team.rollout:SelfPlaying": "team.tasks.base:Task",
    "team.rollout:TeamLike": "team.roster:Roster",
    "team.turns:Cue": "team.turns:AgentRequest",
    "textfiles:printable": "terminal:printable",
    "trainers.baselines:DAPOTrainer": "trainers.dapo:DAPOTrainer",
    "trainers.components.motion:Motion": "trainers.components.cycle_detection:CycleDetector",
    "trainers.components.motion:describe_motion": "trainers.components.cycle_detection:describe_path",
    "trainers.components.regime:Defaults": "trainers.components.auto_defaults:AutoDefaults",
    "trainers.components.regime:Regime": "trainers.components.auto_defaults:TaskDefaults",
    "trainers.components.regime:Survey": "trainers.components.reward_stats:RewardStats",
    "trainers.components.stability:BestResponseStop": "trainers.components.best_response:BestResponseStop",
    "trainers.components.stability:sampled_states": "trainers.components.best_response:sampled_states",
    "trainers.ranks:Ranks": "trainers.runtime.distributed:Distributed",
    "trainers.runtime.casting:Cast": "trainers.runtime.trainable_adapters:TrainableAdapters",
}
_OLD_PATHS = {*MODULES, *(name.partition(":")[0] for name in NAMES)}


class _OldPaths(MetaPathFinder, Loader):
    """Imports an old path as the module that holds its code today, and lends that module the old names."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith("dice.") or name.removeprefix("dice.") not in _OLD_PATHS:
            return None
        package = name.rpartition(".")[0]
        spec = PathFinder.find_spec(name, path) if sys.modules[package].__name__ == package else None
        if spec is None or spec.origin is None:  # a folder with nothing but caches in it is no module
            return ModuleSpec(name, self)
        spec.loader_state, spec.loader = spec.loader, self
        return spec

    def exec_module(self, module: Any) -> None:
        old, spec = module.__name__.removeprefix("dice."), module.__spec__
        if spec.loader_state:  # the path is still in use, perhaps by a package
            module.__loader__ = spec.loader = spec.loader_state
            spec.loader.exec_module(module)
        else:
            module = sys.modules[spec.name] = import_module(f"dice.{MODULES[old]}")
        inherited = vars(module).get("__getattr__")

        def find(name: str) -> Any:
            home, _, new_name = NAMES.get(f"{old}:{name}", f"{MODULES.get(old, old)}:{name}").partition(":")
            if f"{old}:{name}" in NAMES or (f"dice.{home}" != module.__name__ and _is_own(module, name)):
                return getattr(import_module(f"dice.{home}"), new_name)
            if inherited:
                return inherited(name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        module.__getattr__ = find


def _is_own(package: ModuleType, name: str) -> bool:
    """Whether a name can be one of the old module's. Python also asks for special names and for submodules."""
    return not name.startswith("__") and not PathFinder.find_spec(name, getattr(package, "__path__", []))


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _OldPaths())
