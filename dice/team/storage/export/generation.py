"""An agent's stops and sampling, as a model's generation config and as the fields of a request."""

from dataclasses import replace
from typing import Any

from dice.engine.decoding.text import stop_ids
from dice.engine.records import Sampling

_SERVER_DEFAULTS = ("temperature", "top_p", "top_k", "repetition_penalty", "max_tokens")


def generation_config(model: Any, tokenizer: Any, samplings: list[Sampling]) -> Any:
    """For agents that answer from one model, with the first one's sampling.

    The team takes only its stop tokens from the model's own config, whose penalty would change even greedy answers.
    """
    given, sampling = model.generation_config, _in_effect(samplings[0])
    # Other stop texts would need `stop_strings`, with which every `generate` that is given no tokenizer fails.
    whole_tokens = [i for text, i in tokenizer.get_added_vocab().items() if all(text in s.stop for s in samplings)]
    values = {key: getattr(given, key) for key in ("bos_token_id", "pad_token_id", "decoder_start_token_id")}
    values |= {
        "eos_token_id": list(dict.fromkeys([*stop_ids(tokenizer, model), *whole_tokens])) or None,
        "max_new_tokens": sampling.max_tokens,
        "min_new_tokens": sampling.min_tokens or None,
        "repetition_penalty": sampling.repetition_penalty,
        "do_sample": sampling.temperature > 0,
    }
    if sampling.temperature:
        values |= {"temperature": sampling.temperature, "top_p": sampling.top_p, "top_k": sampling.top_k}
    if (values["pad_token_id"] or 0) < 0:  # transformers loads that, but will not save it
        values["pad_token_id"] = None
    return type(given)(**values)


def request_fields(own: Sampling, served: Sampling) -> dict[str, Any]:
    """What a client must send for an agent, to a server whose defaults are `served`."""
    own, served = _in_effect(own), _in_effect(served)
    fields = {name: getattr(own, name) for name in _SERVER_DEFAULTS if getattr(own, name) != getattr(served, name)}
    return fields | {
        name: value for name, value in (("min_tokens", own.min_tokens), ("stop", [*own.stop])) if value
    }


def _in_effect(sampling: Sampling) -> Sampling:
    return sampling if sampling.temperature else replace(sampling, top_p=1.0, top_k=0)
