"""How reasoning models mark their thoughts, which are never an answer, a verdict or a tool call."""

import re

_NAMES = ("think", "thinking", "seed:think", "seed:thinking")
_ENDINGS = {f"<{name}>": f"</{name}>" for name in _NAMES} | {"[THINK]": "[/THINK]"}  # by the mark that opens
_START = re.compile("|".join(map(re.escape, _ENDINGS)))
_END = re.compile("|".join(map(re.escape, _ENDINGS.values())))
MARKS = (*_ENDINGS, *_ENDINGS.values())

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


def is_part_of_opening(text: str) -> bool:
    """Whether more tokens may make it the mark that opens a thought."""
    return bool(text) and any(mark.startswith(text) for mark in _ENDINGS)


def ends_with_opening(text: str) -> bool:
    return text.rstrip().endswith(tuple(_ENDINGS))


def has_ending(text: str) -> bool:
    return bool(_END.search(text))


def ending_for(text: str) -> str:
    """What closes the last thought that a text opens. The text still has its special tokens."""
    if "<|channel>" in text:
        return "\n<channel|>"
    ending = _ENDINGS[[*_START.findall(text)][-1]] if _START.search(text) else "</think>"
    return f"\n{ending}\n\n" if ending == "</think>" else ending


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


def leading_thought(reply: str, is_open: bool) -> tuple[str, str]:
    """The thoughts with which a reply begins, finished or not, and all that follows them, in which a mark is text.

    `is_open` says that the prompt has opened one. Both parts only grow as the reply does, so they can be streamed.
    """
    thoughts = []
    while (start := _START.match(reply.lstrip())) or is_open:
        if start:
            reply, is_open = reply.lstrip()[start.end() :], True
        else:
            thought, *rest = _END.split(reply, maxsplit=1)
            thoughts.append(thought.strip())
            reply, is_open = "".join(rest).lstrip(), False
    return "\n".join(filter(None, thoughts)), reply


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
