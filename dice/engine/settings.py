"""How a local model is loaded and run, and how a server is reached."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field

from dice.errors import UserError
from dice.options import Count, Natural, NonNegative, Options, Positive

VLLM_REQUESTS = 256  # under way at once, per process. vLLM can batch only what it has been sent


@dataclass(kw_only=True)
class EngineSettings(Options):
    """How a local model is loaded, and how much memory it may use."""

    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    """`fp32`, `bf16` or `fp16`. `auto` is bf16 where the hardware has it, and otherwise fp16 on CUDA and fp32
    elsewhere. A loaded model keeps its weights and runs under autocast if they differ; on a CPU, `auto` follows its
    weights."""
    load_in_4bit: bool = False
    """Whether to load the base weights in NF4, for a model given by name. It needs the `quantization` extra."""
    use_mps: bool = False
    """Whether to run on Apple's GPU."""
    shard_base_model: bool = False
    """Whether to shard the base model over the processes with FSDP2. An FSDP config for Accelerate turns it on."""
    gradient_checkpointing: bool = False
    """Whether to save memory by computing each layer again in the backward pass."""
    micro_batch_tokens: Count | None = None
    """The most tokens, padding included, in one forward and backward pass or one pass of the critics. A pass with
    no gradient takes four times as many. `None` is 8,192 on CUDA. Elsewhere it is 1,024 for a small model, falling
    to 512 for a large one."""
    generation_batch_tokens: Count | None = None
    """The most tokens in the key-value cache while sampling. With `None`, the cache may take three quarters of a
    GPU's free memory, or a quarter of the host's. A model that runs padded counts each answer at its full length,
    and gets 65,536 tokens unless it is on CUDA."""
    generation_batch_rows: Count | None = None
    """The most answers that are written at once. `None` is 256, or 64 on a CPU unless the model is tiny."""
    compile_decoding: bool = False
    """Whether to compile the decode step, and on CUDA to replay it as a graph. It takes minutes at the start.
    It has no effect on a model that runs padded, and DoRA falls back to the plain step."""
    reuse_memory_gb: NonNegative | None = None
    """The gigabytes of the device in which to keep what sampling computed, so that training need not compute it
    again. `None` is 3 on CUDA. Elsewhere it is between 0.1 and 1.1, and smaller for a larger model, whose backward
    pass needs the room. 0 turns this off. Programs, and samples from vLLM, reuse nothing."""
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)
    """Keywords for the tokenizer's chat template, such as `{enable_thinking: false}`."""


@dataclass
class Server(Options):
    """An OpenAI-compatible endpoint. The key stays in the environment, so that no file can hold it."""

    prefix: ClassVar[str] = "server."
    hints: ClassVar[dict[str, str]] = {
        "api_key": "Put the key in an environment variable; name that in api_key_env."
    }

    url: str
    """The address of an OpenAI-compatible endpoint, such as `http://127.0.0.1:8000/v1`."""
    model: str
    """The model's name on that server."""
    api_key_env: str = "OPENAI_API_KEY"
    """The environment variable that holds the key. The key is never stored or logged."""
    chat: bool = True
    """Whether to use `/chat/completions`. Otherwise `/completions` is used, for models with no chat template."""
    max_concurrency: Count = 16
    """The most requests under way at once, per process."""
    timeout: Positive = 600.0
    """The seconds to wait for a reply."""
    max_retries: Natural = 5
    """How many times to retry after a 429, a 5xx, a timeout, or a reply that is cut, empty or reports an error.
    A retry waits as long as the service asks. If it names no time, five retries outlast a limit by the minute."""
    extra_body: dict[str, Any] = field(default_factory=dict)
    """More fields for every request. `None` leaves a field out, as in `{seed: null}`. `{logprobs: true}` lets
    `best_of_n` rank a chat server's answers."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_address(self.url, self.api_key_env)

    @property
    def identity(self) -> list[Any]:
        """What decides its answers. It may move to another address."""
        return [self.model, self.extra_body]


class ServedFunction(Server):
    """A function that answers as a server would. Only code can make one, so no stored team can name one."""

    function: Callable[[dict[str, Any]], Any]
    version: str  # changes when its code does

    @classmethod
    def of(cls, function: Callable[[dict[str, Any]], Any], name: str, version: str) -> "ServedFunction":
        served = cls(url="http://localhost", model=name)
        served.function, served.version = function, version
        return served

    @property
    def identity(self) -> list[Any]:
        return [self.model, self.version]


@dataclass
class Upstream(Options):
    """The service that gets those of a program's calls that are no agent's, in whatever format they come."""

    prefix: ClassVar[str] = "upstream."
    hints: ClassVar[dict[str, str]] = Server.hints

    url: str
    """The service's address, such as `https://api.openai.com/v1`."""
    api_key_env: str = "OPENAI_API_KEY"
    """The environment variable that holds its key. The key is never stored or logged."""
    timeout: Positive = 600.0
    """The longest silence of the service, in seconds."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_address(self.url, self.api_key_env)

    @property
    def api_root(self) -> str:
        """Anthropic's clients are given an address without its /v1."""
        root = self.url.rstrip("/")
        return root if urlsplit(root).path else f"{root}/v1"


def _check_address(url: str, api_key_env: str) -> None:
    """Neither message quotes the value, which may be a key in the wrong place."""
    if not re.fullmatch(r"https?://[^\s@?#/]+(/[^\s@?#]*)?", url):
        raise UserError("A server's url must look like http://127.0.0.1:8000/v1, with no password or query.")
    if not re.fullmatch(r"[A-Z_][A-Z0-9_]*", api_key_env):
        raise UserError("api_key_env must name an environment variable, such as OPENAI_API_KEY.")


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int) else value


@dataclass
class VLLMLaunch(Options):
    """A vLLM server that the trainer starts on this machine, and stops when training ends."""

    prefix: ClassVar[str] = "vllm."

    devices: Annotated[
        Annotated[list[Natural], Field(min_length=1)] | Literal["cpu"] | None, BeforeValidator(_listed)
    ] = None
    """The GPUs that it runs on, numbered as the trainer sees them, such as `[3]`. Several split the model between
    them. `cpu` is for vLLM's CPU build. With `None`, each process of the trainer starts a server on its own GPU,
    which sleeps while that process trains."""
    python: str | None = None
    """The interpreter that has vLLM. With `None` it is looked for in the trainer's own, in a `.venv-vllm` beside
    the trainer's venv, and on the `PATH`."""
    gpu_memory_utilization: Annotated[float, Field(gt=0, le=1)] | None = None
    """The share of each GPU's memory that it takes while it is awake. On the trainer's GPU, `None` is what
    is free, less the optimiser's state and a tenth of the GPU. With a share, `devices` may name a GPU of the
    trainer, and the server then never sleeps."""
    args: list[str] = field(default_factory=list)
    """More flags for its command line, such as `[--max-model-len=8192]`. They win over those that DICE gives."""
    startup_timeout: Positive = 900.0
    """The seconds to wait until it is ready."""
    timeout: Positive = 1800.0
    """The seconds to wait for the samples of one prompt."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.devices, list) and len(set(self.devices)) < len(self.devices):
            raise UserError("vllm.devices names a GPU twice. Name each once.")
