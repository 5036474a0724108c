"""How reasoning models mark their thoughts, which are never an answer, a verdict or a tool call."""

import re

_START = re.compile(r"<(?:seed:)?think(?:ing)?>|\[THINK]")
_END = re.compile(r"</(?:seed:)?think(?:ing)?>|\[/THINK]")

# Others write their thought to a channel: gpt-oss and Muse name it in each message's header, Gemma 4 and Inkling
# in one token. A tokenizer with one of these tokens belongs to such a model.
CHANNEL_TOKENS = frozenset({"<|message|>", "<|channel>", "<|content_thinking|>"})
_HEADER = re.compile(
    r"(?:<\|start\|>|<\|channel\|>|\A to(?==|\Z))(?:[\w .=-]|<\|(?:channel|constrain)\|>)*+(?:<\|message\|>|\Z)"
)
_THOUGHT_HEADER = re.compile(r"(?:(?!.* to=).*<\|channel\|>analysis|.* to=self)<\|message\|>")
_CHANNEL_START = re.compile(r"<\|channel>(?:thought\n?|\w*\Z)|<\|content_thinking\|>")
_CHANNEL_END = re.compile(r"<\|(?:end|eom|end_message)\|>")


def is_mark(token: str) -> bool:
    return bool(_START.fullmatch(token) or _END.fullmatch(token))


def with_think_tags(text: str) -> str:
    """A text that still has its special tokens, with `<think>` tags in place of channels and their headers.

    A header that is cut off is dropped too, so the text of a reply only ever grows while it is written.
    """
    text = _HEADER.sub(lambda header: "<think>" if _THOUGHT_HEADER.fullmatch(header[0]) else "", text)
    first, *thoughts = _CHANNEL_START.sub("<think>", text).replace("<channel|>", "</think>").split("<think>")
    closed = (each if "</think>" in each else _CHANNEL_END.sub("</think>", each, count=1) for each in thoughts)
    return "<think>".join([first, *closed])


def split_thought(reply: str) -> tuple[str, str]:
    """The thoughts that a reply finished, and what it said after them. One that never ends takes all the rest."""
    *thoughts, rest = _END.split(reply)
    return _START.sub("", "".join(thoughts)).strip(), _START.split(rest, maxsplit=1)[0]


def after_thinking(reply: str) -> str:
    """What a reply says outside its thoughts."""
    return split_thought(reply)[1]


def began_in_thought(reply: str) -> bool:
    """Whether a reply ends a thought that it did not open, as it does when the prompt has opened one."""
    end = _END.search(reply)
    return end is not None and not _START.search(reply, 0, end.start())


def unfinished_thought(reply: str) -> str:
    """The thought in which a reply was cut off, from its opening mark. It is empty if there is none."""
    rest = _END.split(reply)[-1]
    return rest[start.start() :] if (start := _START.search(rest)) else ""
