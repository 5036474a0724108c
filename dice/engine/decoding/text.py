"""Between text and tokens."""

import copy
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, cast

from dice.engine.decoding.chat import ChatTemplate, Messages, as_text_messages, text_of
from dice.engine.decoding.grammar import Grammar, Grammars, reply_schema
from dice.engine.decoding.tool_calls import UNDER_GRAMMAR, CallFormat, with_reading
from dice.engine.decoding.tool_prompts import Schemas, has_calls, in_our_words
from dice.engine.records import Completion, Prompt, Request, Tokens
from dice.errors import PromptTooLongError, UserError
from dice.thoughts import (
    CHANNEL_TOKENS,
    ending_for,
    ends_with_opening,
    has_ending,
    is_mark,
    is_part_of_opening,
    leading_thought,
    with_think_tags,
)

logger = logging.getLogger(__name__)

_OPENING_TOKENS = 20  # enough for a thought's mark and line breaks, in single bytes


def flatten(prompt: Prompt, tools: Schemas = ()) -> str:
    """A chat as plain text, for models that have no chat format."""
    if tools or (not isinstance(prompt, str) and has_calls(prompt)):
        prompt = in_our_words(prompt if isinstance(prompt, str) else as_text_messages(prompt), tools)
    return prompt if isinstance(prompt, str) else "\n\n".join(map(text_of, prompt))


def stop_ids(tokenizer: Any, model: Any) -> list[int]:
    """The tokens that end a reply. They are all that we take from the model's generation config."""
    declared, size = model.generation_config.eos_token_id, model.get_output_embeddings().weight.shape[0]
    stops = [tokenizer.eos_token_id, *(declared if isinstance(declared, list) else [declared])]
    return [i for i in dict.fromkeys(stops) if i is not None and i < size]


class Limits:
    """Says once per setting that a model spent all of its tokens on thinking."""

    def __init__(self, model: str):
        self._model, self.reported = model, set[str]()

    def report(self, request: Request, limit: int | None, outcome: str = "gave no answer") -> None:
        if (name := request.limit_name) not in self.reported:
            self.reported.add(name)
            reached = f"{self._model or 'The model'} reached {name}" + (f"={limit}" if limit else "")
            logger.warning("%s while thinking, and %s. Raise it, or turn the thinking down.", reached, outcome)


class Codec:
    """A tokenizer together with what the model adds to it: stop tokens and a context limit."""

    def __init__(self, tokenizer: Any, model: Any, chat_template_kwargs: dict[str, Any] | None = None):
        self.tokenizer = tokenizer = _tokenizer_of(tokenizer)
        self.chat_template_kwargs = chat_template_kwargs or {}
        self._template = ChatTemplate(tokenizer, self.chat_template_kwargs)
        self._may_warn = os.environ.get("RANK", "0") == "0"
        self.has_encoder: bool = model.config.is_encoder_decoder
        self.context: int | None = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        self._vocab_size = model.get_output_embeddings().weight.shape[0]
        self.stop_ids = stop_ids(tokenizer, model)

    @property
    def template(self) -> ChatTemplate:
        return self._template

    def prompt_of(self, request: Request) -> Tokens:
        return self.encode(request.prompt, request.offered_tools, request.sampling.template_keywords)

    def encode(self, prompt: Prompt, tools: Schemas = (), keywords: Mapping[str, Any] | None = None) -> Tokens:
        if re.search("[\ud800-\udfff]", flatten(prompt, tools)):
            raise UserError(f"A prompt holds a broken Unicode character. Remove it: {flatten(prompt)[:60]!r}")
        if self.is_chat(prompt):
            text = self._template.render(cast(Messages, prompt), tools=tools, keywords=keywords)
            ids = self.tokenizer.encode(text, add_special_tokens=False, verbose=False)
        else:
            ids = self._encode_text(flatten(prompt, tools))
        if not ids:
            raise UserError("A prompt is empty. Give the model some text to answer.")
        if self.context and len(ids) >= self.context:
            raise PromptTooLongError(
                f"A prompt has {len(ids)} tokens, but this model reads at most {self.context}, answer "
                f"included. Shorten it or use a model with a longer context: {flatten(prompt)[:60]!r}..."
            )
        return tuple(ids)

    def room(self, prompt: Tokens, wanted: int) -> int:
        """How many of the wanted tokens fit after this prompt."""
        if not self.context:
            return wanted
        return min(wanted, self.context - (0 if self.has_encoder else len(prompt)))

    def encode_choices(self, prompt: Prompt, choices: Sequence[str]) -> tuple[Tokens, ...]:
        continues_text = not (self.has_encoder or self.is_chat(prompt) or flatten(prompt)[-1:].isspace())
        return self.encode_options(choices, continues_text)

    def encode_options(self, choices: Sequence[str], continues_text: bool) -> tuple[Tokens, ...]:
        texts = [" " + choice.lstrip() if continues_text else choice for choice in choices]
        options = [tuple(self.tokenizer.encode(text, add_special_tokens=False)) for text in texts]
        ordered = sorted(options)
        if len(set(options)) < len(options):
            raise UserError(f"Two of the choices {list(choices)} are the same to this model. Reword one.")
        # "1" would always beat "10" unless both had to end.
        if not ordered[0] or any(b[: len(a)] == a for a, b in pairwise(ordered)):
            options = [(*option, *self.stop_ids[:1]) for option in options]
        return tuple(options)

    def check_room(self, prompt: Tokens, options: Sequence[Tokens]) -> None:
        longest = max(map(len, options))
        if self.room(prompt, longest) < longest:
            raise PromptTooLongError(
                f"A prompt and its choices pass the model's {self.context} tokens. Shorten them."
            )

    def decode(self, tokens: Sequence[int], stop: Sequence[str] = (), prompt: Tokens = ()) -> str:
        """The text up to the first stop token or stop string.

        A thought keeps its marks, so that it is never taken for an answer. One that `prompt` opened and the tokens
        never close gets its opening.
        """
        body = list(tokens[:-1] if tokens and tokens[-1] in self.stop_ids else tokens)
        if self._marks_thoughts:
            text = with_think_tags(self.tokenizer.decode(body))
            text = self._special_marks.sub(lambda token: token[0] if is_mark(token[0]) else "", text)
        else:
            text = self.tokenizer.decode(body, skip_special_tokens=True)
        text = text[: min((text.index(mark) for mark in stop if mark in text), default=len(text))]
        return f"<think>{text}" if self.opens_thought(prompt) and not has_ending(text) else text

    def bytes_of(self, token: int) -> bytes:
        """For a token that holds a part of a character, which its text cannot show."""
        piece: str = self.tokenizer.convert_ids_to_tokens(token)
        if re.fullmatch("<0x[0-9A-Fa-f]{2}>", piece):
            return bytes.fromhex(piece[3:5])
        alphabet = _byte_alphabet()
        if all(letter in alphabet for letter in piece):
            return bytes(alphabet[letter] for letter in piece)
        return piece.replace("\u2581", " ").encode()

    def opens_thought(self, prompt: Tokens) -> bool:
        return ends_with_opening(with_think_tags(self.tokenizer.decode(list(prompt[-_OPENING_TOKENS:]))))

    def may_open_thought(self, token: int) -> bool:
        """Whether a reply that begins with this token may turn out to begin with a thought."""
        if token in self.stop_ids:
            return False
        if text := self.decode([token]).strip():
            return is_part_of_opening(text) or leading_thought(text, is_open=False)[1] != text
        return self._knows_thoughts  # white space, or the start of a channel's header

    def closes_thought(self, tokens: Sequence[int]) -> bool:
        """Whether the latest tokens of a thought have ended it."""
        return has_ending(with_think_tags("<think>" + self.tokenizer.decode(list(tokens[-_OPENING_TOKENS:]))))

    def thought_ending(self, prompt: Tokens, thought: Sequence[int]) -> Tokens:
        """The tokens that lead from an unfinished thought to the answer."""
        opening = self.tokenizer.decode([*prompt[-_OPENING_TOKENS:], *thought[:_OPENING_TOKENS]])
        text = self._template.thought_ending
        if not has_ending(with_think_tags(f"<think>{text}")):
            text = ending_for(opening)
        return tuple(self.tokenizer.encode(text, add_special_tokens=False))

    def grammar(self, request: Request) -> Grammar | None:
        """What holds one sample of the request to its schema or to a tool call. None if it is free."""
        if (schema := reply_schema(request)) is None:
            return None
        if request.sampling.min_tokens:
            raise UserError("A reply in JSON ends where its JSON does. Set min_completion_length to 0.")
        return self._grammars.start(schema, self.opens_thought(self.prompt_of(request)))

    @cached_property
    def _grammars(self) -> Grammars:
        return Grammars(self.tokenizer, self._vocab_size, self.stop_ids)

    def with_calls(self, request: Request, made: Completion) -> Completion:
        """The completion with its tool calls read, if any were offered, and its JSON parted from its thought."""
        is_held = request.schema is not None
        made = replace(made, starts_in_thought=self.opens_thought(made.span.prompt))
        if is_held and made.starts_in_thought and has_ending(made.text):
            thought, said = made.parts
            made = replace(made, said=said, thought=thought)
        if not request.offered_tools:
            return made
        if is_held or request.must_call:
            form = UNDER_GRAMMAR
        else:
            form = (self.is_chat(request.prompt) and self._template.call_format) or CallFormat()
        tokens = made.span.tokens
        body = list(tokens[:-1] if tokens and tokens[-1] in self.stop_ids else tokens)
        text = self.tokenizer.decode(body, clean_up_tokenization_spaces=False)  # which would make `cd .` into `cd.`
        text = text[: min((text.index(mark) for mark in request.sampling.stop if mark in text), default=None)]
        if made.starts_in_thought:
            text = f"<think>{text}"
        reading = form.read(text, request.offered_tools, made.finish_reason == "length")
        return with_reading(made, reading._replace(content=self._special_marks.sub("", reading.content).strip()))

    @cached_property
    def _special_marks(self) -> re.Pattern[str]:
        added = getattr(self.tokenizer, "added_tokens_decoder", {}).values()
        return re.compile("|".join(re.escape(token.content) for token in added if token.special))

    @cached_property
    def _marks_thoughts(self) -> bool:
        """Whether skipping the special tokens would run a thought into the answer."""
        added = getattr(self.tokenizer, "added_tokens_decoder", {}).values()
        return any(token.content in CHANNEL_TOKENS or (token.special and is_mark(token.content)) for token in added)

    @cached_property
    def _knows_thoughts(self) -> bool:
        added = getattr(self.tokenizer, "added_tokens_decoder", {}).values()
        return self._marks_thoughts or any(is_mark(token.content) for token in added)

    def has_stopped(self, tokens: Sequence[int], stop: Sequence[str]) -> bool:
        if tokens[-1] in self.stop_ids:
            return True
        if not stop:
            return False
        # A token holds at least one byte, so a new stop string lies within this many tokens.
        tail = self.tokenizer.decode(list(tokens[-max(len(mark.encode()) for mark in stop) - 1 :]))
        return any(mark in tail for mark in stop)

    def is_chat(self, prompt: Prompt) -> bool:
        return not isinstance(prompt, str) and bool(self.tokenizer.chat_template)

    def _encode_text(self, text: str) -> list[int]:
        if self._may_warn and self.tokenizer.chat_template and not self._template.has_rendered(text):
            self._may_warn = False
            logger.warning(
                "The model has a chat template, but prompts are sent as plain text. If it is tuned for chat, "
                "set chat=true (--chat)."
            )
        ids: list[int] = self.tokenizer.encode(text, verbose=False)
        bos = self.tokenizer.bos_token
        if bos and bos in text and ids[:2] == [self.tokenizer.bos_token_id] * 2:  # the text's own, and one added
            own = self.tokenizer.encode(text, add_special_tokens=False, verbose=False)
            return ids[1:] if ids[1 : len(own) + 1] == own else ids
        return ids


@cache
def _byte_alphabet() -> dict[str, int]:
    """Byte-level tokenizers spell a visible byte as itself, and the others with the letters from U+0100 on."""
    visible = [byte for byte in range(256) if chr(byte).isprintable() and chr(byte) != " "]
    others = [byte for byte in range(256) if byte not in visible]
    return {chr(byte): byte for byte in visible} | {chr(256 + place): byte for place, byte in enumerate(others)}


def _tokenizer_of(given: Any) -> Any:
    """TRL's `processing_class` may be a multimodal processor, which holds the tokenizer and the template."""
    tokenizer = getattr(given, "tokenizer", None)
    if tokenizer is None or not hasattr(tokenizer, "apply_chat_template"):
        return given
    tokenizer = copy.deepcopy(tokenizer)
    tokenizer.chat_template = getattr(given, "chat_template", None) or tokenizer.chat_template
    return tokenizer
