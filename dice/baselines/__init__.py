"""The prompting methods that a trained team is measured against (docs/reference/policies.md#baselines)."""

from dice.baselines.base import Baseline
from dice.baselines.react import ReAct
from dice.baselines.reflexion import Reflexion
from dice.baselines.sampling import BestOfN, SelfConsistency
from dice.baselines.teams import Debate, DebateWithJudge, FixedTeam, RolePlay
from dice.baselines.thinking import Direct, FewShot, ZeroShot
from dice.baselines.tree import TreeOfThoughts

__all__: list[str] = []

BASELINES: dict[str, type[Baseline]] = {
    "direct": Direct,
    "zero_shot_cot": ZeroShot,
    "few_shot_cot": FewShot,
    "self_consistency": SelfConsistency,
    "best_of_n": BestOfN,
    "tree_of_thoughts": TreeOfThoughts,
    "react": ReAct,
    "reflexion": Reflexion,
    "fixed_team": FixedTeam,
    "debate": Debate,
    "debate_judge": DebateWithJudge,
    "role_play": RolePlay,
}
