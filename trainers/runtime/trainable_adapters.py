"""Which adapters a run trains, and what each starts from."""

import logging
from hashlib import blake2b
from pathlib import Path
from typing import Any

from peft import PeftConfig

from dice.engine.group import EngineGroup
from dice.engine.model.adapters import default_peft_config
from dice.errors import UserError
from dice.runs.folder import RunFolder
from dice.team.settings import TeamSettings
from dice.team.storage.saved import is_team
from dice.team.team import Team

logger = logging.getLogger(__name__)


class TrainableAdapters(EngineGroup):
    """Gives each agent that learns an adapter, and freezes the others'. A warm start becomes its reference.

    Args:
        team: The team, with the adapters that its agents came with.
        peft_config: The adapter for those that came with none.
    """

    def __init__(self, team: Team, peft_config: PeftConfig):
        present = team.adapters
        owners = [agent for agent in team.settings.trained_agents if not agent.shares]
        homes = {agent.name: team.local_engine(agent.model) for agent in owners}
        warm = [name for name, engine in homes.items() if name in present or engine.origin.start]
        for name, engine in homes.items():
            if name not in present:
                engine.add_adapter(name, engine.origin.start or peft_config)
        for agent in team.agents:
            if agent.name in present and agent.name not in homes:
                team.local_engine(agent.model).network.adapters.freeze(agent.name)
        for name in warm:
            homes[name].network.add_reference(name)
        if len(warm) == len(homes) and peft_config != default_peft_config():
            logger.warning("Every agent goes on from an adapter with its own rank, so the PEFT config is not used.")
        super().__init__(homes)
        self.starts = {name: self._digest(name) for name in warm}

    def check_starts(self, recorded: dict[str, str]) -> None:
        """A resumed run builds its references anew, from the starts that it is given."""
        if differing := {name for name, _ in recorded.items() ^ self.starts.items()}:
            raise UserError(
                f"This run started from other adapters, as for '{min(differing)}', and they are its reference. "
                "Resume it with the `model` and `agents` in its config.yaml."
            )

    def _digest(self, name: str) -> str:
        weights = (
            weight.detach().cpu().contiguous().numpy().tobytes() for weight in self.parameters[name].values()
        )
        return blake2b(b"".join(weights), digest_size=16).hexdigest()


def check_starts_are_safe(model: Any, settings: TeamSettings, folder: RunFolder) -> None:
    """Starting a run clears its folder, and resuming it needs the starts again."""
    teams = [model] if isinstance(model, str | Path) and is_team(model) else []
    for start in [*teams, *(agent.adapter for agent in settings.agents if agent.adapter)]:
        if (path := Path(start).expanduser()).is_dir() and folder.would_remove(path):
            raise UserError(
                f"The run starts from {start}, and would overwrite it. Choose another output_dir. To go on with "
                "the run that is there, resume it with its base model."
            )
