"""What a decision layer may choose, and its size."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from dice.data.template import fields_of
from dice.errors import UserError
from dice.options import NonNegative, Options, Positive

Partition = Literal["entropy", "uniform", "random", "gradient_norm"]
TopP = Annotated[float, Field(gt=0, le=1)]
MAX_WORDINGS = 256  # prompt variants times actions


@dataclass
class AgentAction(Options):
    """A high-level action: an instruction for the model, which may also narrow the legal moves."""

    prefix: ClassVar[str] = "controls.actions[]."

    instruction: str
    """The text that is added to the prompt when this action is taken."""
    moves: str = ""
    """If given, only the legal moves that begin with this text remain."""

    def narrow(self, choices: Sequence[str] | None) -> tuple[str, ...]:
        return tuple(choice for choice in choices or () if choice.casefold().startswith(self.moves.casefold()))


@dataclass(kw_only=True)
class Controls(Options):
    """What DICE-PC's decision layer may choose for an agent, and the size of that layer."""

    prefix: ClassVar[str] = "controls."

    temperature: tuple[NonNegative, NonNegative] = (0.0, 1.0)
    """The lowest and the highest sampling temperature to choose from."""
    top_p: tuple[TopP, TopP] = (0.6, 1.0)
    """The lowest and the highest top-p to choose from."""
    repetition_penalty: tuple[Positive, Positive] | None = None
    """The lowest and the highest repetition penalty. `None` is 1 to 1.4, or just 1 on a server, which may refuse
    the field."""
    levels: Annotated[int, Field(ge=2, le=101)] = 5
    """The number of evenly spaced values in each of those ranges."""
    prompt_variants: Annotated[list[str], Field(min_length=1)] = field(default_factory=lambda: ["{prompt}"])
    """The wordings to choose from, each with a `{prompt}` field."""
    actions: list[AgentAction] = field(default_factory=list)
    """The high-level actions to choose from. Variants times actions may be at most 256."""
    gate: bool = False
    """Whether to choose in two levels: a gate picks an intent, and that intent's own head picks the rest. The
    intents are the actions, or without any, the prompt variants."""
    gate_multiplier: Positive = 1.0
    """The gate's temperature, as a multiple of α."""

    belief_width: Annotated[int, Field(ge=4, le=2048, multiple_of=4)] = 256
    """The width of the small encoder with which the layer reads a prompt."""
    belief_layers: Annotated[int, Field(ge=1, le=12)] = 2
    """The number of layers in that encoder."""
    belief_tokens: Annotated[int, Field(ge=1, le=16384)] = 2048
    """The number of words, at the end of a prompt, that the encoder reads."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("temperature", "top_p", "repetition_penalty"):
            if (ends := getattr(self, name)) and ends[0] > ends[1]:
                raise UserError(f"controls.{name} is a range: give its lower end first.")
        for variant in self.prompt_variants:
            if fields_of(variant) != ["prompt"]:
                raise UserError(f"A prompt variant needs the field {{prompt}}, and no other: {variant[:80]!r}")
        if self.gate and not self.has_intents:
            raise UserError("controls.gate picks among intents. Give two or more actions, or prompt variants.")
        if len(self.prompt_variants) * max(len(self.actions), 1) > MAX_WORDINGS:
            raise UserError(f"Prompt variants times actions may be at most {MAX_WORDINGS}. Give fewer.")

    @property
    def has_intents(self) -> bool:
        """Whether a gate would have a choice."""
        return len(self.actions or self.prompt_variants) > 1
