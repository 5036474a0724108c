"""The one reader of final answers. The built-in reward, the maths benchmarks, votes and agreement all use it."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

from dice.data.values import CHOICE_COLUMNS, choices_of, lettered, references_in, text_of, unlettered
from dice.errors import UserError
from dice.tasks.numerals import number_of, numbers_given
from dice.thoughts import after_thinking

# From replies to a name for each one's answer. Equal answers get one name, and a reply without an answer gets "".
Grouping = Callable[[Sequence[str]], list[str]]

MAX_ANSWER_CHARACTERS = 1000
_MAX_MARKS = 20  # of one kind that are looked at, from a reply's end
_BOX = "\\boxed{"
_TRUTHS = {spelling: word for word in ("true", "false", "yes", "no") for spelling in (word.title(), word.upper())}

_OTHER_BOX = re.compile(r"\\(?:fbox|boxed) ?\{|\\boxed (\w)")
_JSON_FIELD = re.compile(  # Python's single quotes too
    r"""(["'])(?:final_)?answer\1\s{0,9}:\s{0,9}(?:\1((?:(?!\1)[^\\\n]|\\.){0,1000}+)\1|((?:(?!\1)[^\n}]){1,1000}))"""
)
_JSON_ESCAPE = re.compile(r'\\(["\\/])|\\u([0-9a-fA-F]{4})')
_LABEL = re.compile(
    r"^A:(?!.*\s{1,9}B:)|(?<!#)####(?!#)|答案(?:[是为][:：]?|[:：])"
    r"|(?i:^[#* ]{0,9}(?:final )?answer[* ]{0,9}(?:\r?$| [-–—](?= ))"
    r"|\banswer(?:\*\*|__)?(?: ?[:=]|(?: to [^.\n]{1,60}?)? (?:is|(?:would|should|must) be)\b(?:\*\*)?:?))",
    re.MULTILINE,
)
_REMARK = re.compile(r"(?i)(?:(?:in)?correct|right|wrong|not|based|consistent|reasonable|verified|helpful|clear)\b")
_CHATTER = re.compile(
    r"(?:\n|(?<=[.!?*]) )(?:(?:I )?[Hh]ope (?:this|that|it)\b|(?:Please )?[Ll]et me know|Feel free|Would you like"
    r"|Is there anything|Do you (?:want|need|have)|If you (?:have|need|want|would|'d)|Happy to help|Thanks for ask)"
)
_RIVAL = r"[,;]? ?\(?(?i:or|maybe|perhaps|possibly)\b"
_ANSWER_END = re.compile(
    rf"[{{}}\n]|(?<=[.!?]) (?!{_RIVAL})(?=[A-Z])|(?<=[。！])|(?:,? | \()(?:because|since)\b"
    r"|(?:, | \(|(?<=[0-9$]) )(?:which|from|as|not)\b"
    r"|(?<=[0-9]) \((?!or|maybe|perhaps|possibly)(?=[^\\)]{0,99}(?:[a-z]{3}|[0-9] ?[-+*/×] ?[0-9]))"
)
# An answer of several lines: displayed maths, or a list.
_BLOCK = re.compile(r"(?s:\\\[.*?\\]|\$\$.+?\$\$)|[-*•] .*(?:\n[-*•] .*)+|[-0-9.,]+(?:\r?\n[-0-9.,]+(?=\r?\n|\Z))+")
_ABBREVIATION = re.compile(r"\b(?:[A-Z]|St|Mt|Dr|Mrs?|Ms|Jr|vs)\. (?!(?:It|Th(?:is|at|e)|I|We|So|Here)\b)")
_EMPHASIS = re.compile(
    r"(?<![\w*\\])(?!__[a-z_]+__)(\*{1,3}|_{1,3})(?![\s*_])([^\n]{1,200}?)(?<![\s*_])\1(?![\w*])"
)
_BETWEEN_RIVALS = re.compile(r"(?:[\s$,;./*•-]|\\[][(),]|\\q?quad|\\text\{ ?(?:and|or) ?\}|and|[Oo]r|[Mm]aybe)*+")
_WRAPPED = re.compile(
    r"(?!__[a-z_]+__)(\*{1,3}|_{1,3}|`|\$\$?|[\"'])((?:(?!\1).)+)\1|“([^“”]+)”|\\[([](.+)\\[])]"
    r"|\\(?:text|textbf|mathbf|mathrm)\{([^{}]+)\}|\(([A-Z]|[0-9]+)\)|([A-Z])\)",
    re.DOTALL,
)
_LETTER = re.compile(
    r"(?<!not )(?<!\b[A-Za-z])\(([A-Z])\)"  # but not as in P(A)
    r"|(?:^|(?<=[,;.] )|(?<=\bor ))[* ]*([A-Z])(?:[.):]\**\s| - |,| or | and |\.?\Z)"
    r"|(?<!not )\b(?i:option|choice|is|be|choose|pick|or|and):? \**([A-Z])\**(?:[.,):]|\s*\Z| or | and | is )",
    re.MULTILINE,
)
_OPENS_WITH_LETTER = re.compile(r"(?:\\[a-z]+|\W|(?i:option|choice|answer))*+[A-Z](?:[.):]|\W*\Z)")
_NO_VARIABLE = re.compile(r"\\(?:text\w*|math\w+|mbox)\{[^{}]*\}|\\[A-Za-z]+|(?<=[0-9])[eE](?=[-+]?[0-9])")
_RELATION = re.compile(r"[=<>≈∝]|\\(?:approx|propto|[lg]eq?)\b")
# What still belongs to a boxed formula: the end of its maths, and the meanings of its symbols.
_BOX_TAIL = re.compile(r"(?:[\s$.,;]|\\[])]|\\end\{[\w*]+\})*+(?:(?i:where)\b(?:(?!, so\b|[.;] ).)*+[.;,]?)?")


class _Mark(NamedTuple):
    """An answer in a reply, and where it stands with whatever marks it."""

    start: int
    end: int
    answer: str


def final_answer(reply: str) -> str:
    """The answer that a reply marks as its own, or else all that it says after thinking and before any chatter."""
    stated = stated_answer(reply)
    return _without_chatter(after_thinking(reply).strip()) if stated is None else stated


@lru_cache(maxsize=1024)  # the reward, the vote and the metrics each ask about the same replies
def stated_answer(reply: str, emphasis: bool = True) -> str | None:
    """The last box, else `<answer>` tag, JSON `answer` field, label such as `Answer:`, or Markdown emphasis.

    Answers that stand side by side are one answer, so two roots can be right and a list of guesses is wrong.
    A `!` after a label is punctuation, so a factorial belongs in a box.
    """
    text = after_thinking(reply)
    if (enclosed := enclosed_answer(text)) is not None:
        return enclosed
    if fields := list(_JSON_FIELD.finditer(text))[-_MAX_MARKS:]:
        return ", ".join(_side_by_side(text, list(map(_field, fields)), filler="[][{}]"))
    text = _without_chatter(text.strip())
    if labelled := list(_labelled(text)):
        labelled = [mark for mark in labelled if not _REMARK.match(mark.answer)] or labelled
        rivals = _side_by_side(text, labelled, filler="[Tt]he (?:final )?")
        return ", ".join(rivals) if len(rivals) > 2 else rivals[-1]  # two labels are often one answer, restated
    return _emphasised(text[-MAX_ANSWER_CHARACTERS:].rpartition("\n\n")[2]) if emphasis else None


def enclosed_answer(text: str) -> str | None:
    """What the last `\\boxed{}` or else the last `<answer>` tag holds."""
    text = _with_plain_boxes(text)
    marks = _enclosed(text, _BOX, _box_at) or _enclosed(text, "<answer>", _tag_at)
    return ", ".join(_side_by_side(text, marks)) if marks else None


def _enclosed(text: str, opening: str, read: Callable[[str, int], _Mark]) -> list[_Mark]:
    starts = [found.start() for found in re.finditer(re.escape(opening), text)]
    return [read(text, start) for start in starts[-_MAX_MARKS:]]


def _with_plain_boxes(text: str) -> str:
    return _OTHER_BOX.sub(lambda box: f"{_BOX}{box[1]}}}" if box[1] else _BOX, text)


def _box_at(text: str, start: int) -> _Mark:
    """A box that was cut off keeps its opening, and so equals nothing."""
    depth = 0
    for brace in re.compile("[{}]").finditer(text, start, start + 20 * MAX_ANSWER_CHARACTERS):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return _Mark(start, brace.end(), text[start + len(_BOX) : brace.start()].strip())
    return _Mark(start, len(text), text[start:].strip())


def _tag_at(text: str, start: int) -> _Mark:
    inside, closing, _ = text[start:].partition("</answer>")  # a stop string may have taken the closing
    return _Mark(start, start + len(inside + closing), inside.removeprefix("<answer>").strip())


def _field(found: re.Match[str]) -> _Mark:
    """It is not read as JSON, where LaTeX's \\frac and \\times would be escapes."""
    quoted = _JSON_ESCAPE.sub(lambda escape: escape[1] or chr(int(escape[2], 16)), found[2] or "")
    return _Mark(*found.span(), quoted or (found[3] or "").strip(" ,\r"))


def _side_by_side(text: str, marks: Sequence[_Mark], filler: str = "") -> list[str]:
    """The different answers of the last mark and of those that stand right before it."""
    answers = {answer_key(marks[-1].answer): marks[-1].answer}
    for earlier, later in zip(marks[-2::-1], marks[::-1], strict=False):
        between = re.sub(filler, "", text[earlier.end : later.start])
        if earlier.end > later.start or "" in answers or not _BETWEEN_RIVALS.fullmatch(between):
            break
        answers.setdefault(answer_key(earlier.answer), earlier.answer)
    return list(answers.values())[::-1]


def _without_chatter(text: str) -> str:
    """Without closing courtesies, unless an answer's label follows them."""
    for chatter in _CHATTER.finditer(text, max(0, len(text) - MAX_ANSWER_CHARACTERS)):
        if all(_REMARK.match(mark.answer) for mark in _labelled(text[chatter.start() :])):
            return text[: chatter.start()].strip()
    return text


def _labelled(text: str) -> Iterator[_Mark]:
    for label in list(_LABEL.finditer(text))[-_MAX_MARKS:]:
        rest = text[label.end() : label.end() + 2 * MAX_ANSWER_CHARACTERS]
        is_in_bold = (text[: label.end()].rpartition("\n")[2].count("**") % 2 == 1) and not label[0].endswith("*")
        start = len(rest) - len((rest.removeprefix("**") if is_in_bold else rest).lstrip())
        end = start + _answer_length(rest[start:])
        answer = rest[start:end].strip()
        if "\n" in rest[:start] and "\n" not in answer:
            answer = re.sub(r"\A[-*•] ", "", answer)
        if label[0] == "####" and text[label.start() - 1 : label.start()] in ("", "\n"):
            is_number = re.match(r"(?![0-9]+\. \S)[-$0-9]", rest[start:])
            if not is_number and "\n" in rest[end:].rstrip():  # a Markdown heading is never the last line
                continue
        if is_in_bold and not rest.startswith("**"):
            answer = answer.partition("**")[0]
        if label[0] != "####":
            answer = _emphasised(answer) or re.sub(r"(?<=[\w*)}$])(?:\.|!+)\Z|[。！]\Z", "", answer)
        if answer:
            yield _Mark(label.start(), label.end() + end, answer)


def _answer_length(text: str) -> int:
    """An answer ends with its line, its sentence or the start of its reason, but never inside braces."""
    if block := _BLOCK.match(text):
        return block.end()
    depth, abbreviations = 0, {found.end() for found in _ABBREVIATION.finditer(text)}
    for end in _ANSWER_END.finditer(text):
        depth += (end[0] == "{") - (end[0] == "}")
        is_inside = depth > 0 or end[0] in ("{", "}") or (end[0] == " " and end.end() in abbreviations)
        if not is_inside:
            return end.start()
    return len(text)


def _emphasised(text: str) -> str | None:
    """The last emphasis, unless it is a heading, a denial or a step on the way to another number."""
    marks = [_Mark(*found.span(), found[2].strip()) for found in _EMPHASIS.finditer(text)]
    if not marks:
        return None
    start, end, answer = marks[-1]
    before, after = re.split(r"\n|[.!?] ", text[:start])[-1], text[end:]
    sentence, *later = re.split(r"\n|[.!?] ", after, maxsplit=1)
    is_heading = answer.endswith(":") or after.startswith(":") or (not before and not sentence and later)
    is_doubted = re.match(rf"{_RIVAL}|,? (?:and )?[0-9]", after) or re.search(r"(?:\bnot|n't) \Z", before)
    rivals = _side_by_side(text, marks)
    if is_heading or is_doubted or re.search("[0-9]", "".join(later)) or "=" in sentence:
        return None
    if len(rivals) == 1 and re.search(rf"{_RIVAL} \Z|[0-9], \Z", before):
        return None
    is_named = re.search(r"(?:\b(?:is|was|are|were|be)|:) \Z", before)
    if not re.search("[0-9]", answer) and re.search("[0-9]", before + sentence) and not is_named:
        return None
    return ", ".join(rivals)


def answer_key(answer: str) -> str:
    """What all spellings of an answer share: a number's exact value, or the text without its wrapping."""
    text = unwrapped(answer)
    value = number_of(text)
    return str(value) if value is not None else "" if text.startswith(_BOX) else _TRUTHS.get(text, text)


def unwrapped(answer: str) -> str:
    """Without a closing full stop, and without emphasis, quotes or LaTeX that enclose all of it."""
    text = unicodedata.normalize("NFC", answer.strip())
    for _ in range(5):
        text = re.sub(r"(?<=[^\s.])[.。]\Z|(?<=[^\W\d_]|\*)!\Z", "", text)
        found = _WRAPPED.fullmatch(text) if len(text) <= MAX_ANSWER_CHARACTERS else None
        if not found or not found[found.lastindex or 0].strip():
            break
        text = found[found.lastindex or 0].strip()
    return text


def final_numbers(reply: str) -> list[str] | None:
    """The number that a reply comes to: several for a list of guesses, and None if its answer is no number."""
    return numbers_given(unwrapped(final_answer(reply)), is_marked=stated_answer(reply) is not None)


def concluding_part(reply: str, kind: str, choices: Sequence[str] = ()) -> str:
    """The part of a reply that gives its answer. That is all of it, unless its last box is a step on the way.

    Only the `kind` of answer that is asked for tells the two apart: `y = 2x` is an answer if a line is wanted.
    """
    text = _with_plain_boxes(after_thinking(reply))
    boxes = _enclosed(text, _BOX, _box_at)
    if not boxes or boxes[-1].answer.startswith(_BOX) or kind in ("relation", "text"):
        return reply
    box, rivals = boxes[-1], _side_by_side(text, boxes)[:-1]
    if rivals and all(_RELATION.search(rival) and _is_formula(rival) for rival in rivals):
        reply = text[box.start :] if _gives(text[box.start :], kind, choices) else reply
    if not _may_be_a_step(box.answer, kind):
        return reply
    before, after = text[: box.start], _BOX_TAIL.sub("", text[box.end :], count=1)
    if stated_answer(after, emphasis=False) is not None:
        return after if _gives(after, kind, choices) else reply
    if kind in ("words", "maths") or _gives(reply, kind, choices):
        return reply
    is_formula = _is_formula(box.answer)
    if (is_formula or kind != "number") and _gives(after, kind, choices):
        return after
    # A choice may also come first, with the formula as its reason.
    is_reason = is_formula and kind != "number" and stated_answer(before, emphasis=False) is not None
    return before if is_reason and _gives(before, kind, choices) else reply


def _may_be_a_step(boxed: str, kind: str) -> bool:
    """A box that holds a plain answer of the kind is final, whatever follows it."""
    if kind in ("choice", "letter"):
        return not _OPENS_WITH_LETTER.match(boxed)
    if kind == "truth":
        return _truth_key(boxed) not in ("true", "false")
    if kind == "number":
        return bool(_RELATION.search(boxed)) or (_is_formula(boxed) and not numbers_given(boxed, is_marked=True))
    return bool(_RELATION.search(boxed)) and (kind == "words" or _is_formula(boxed))


def _is_formula(boxed: str) -> bool:
    """Whether it comes to symbols, as `F = ma` does and `F = 12` does not."""
    outcome = _NO_VARIABLE.sub(" ", _RELATION.split(boxed)[-1])
    return bool(re.search(r"[^\W\d_]", outcome))


def _gives(reply: str, kind: str, choices: Sequence[str]) -> bool:
    """Whether a reply's answer is of a kind, be it right or wrong."""
    if kind == "choice":
        return _choice_key(choices, True, reply) in choices
    if kind == "words" and _REMARK.match(final_answer(reply)):
        return False
    return kind_of([_KEYS.get(kind, _text_key)(reply)]) == kind


def kind_of(answers: Sequence[str]) -> str:
    """What all of these are: a `number`, `truth`, `letter`, `words`, `maths` or a `relation`. Else it is `text`."""
    kinds = {_kind_of(answer_key(answer)) for answer in answers}
    return kinds.pop() if len(kinds) == 1 else "text"


def _kind_of(key: str) -> str:
    if number_of(key) is not None:
        return "number"
    if key in ("true", "false"):
        return "truth"
    if re.fullmatch("[A-Z]", key):
        return "letter"
    if _RELATION.search(key):
        return "relation"
    return "words" if re.search(r"[^\W\d_]{3}", _NO_VARIABLE.sub(" ", key)) else "maths" if key else "text"


def _text_key(reply: str) -> str:
    return answer_key(final_answer(reply))


def _number_key(reply: str) -> str:
    numbers = final_numbers(reply) or []
    return answer_key(numbers[0]) if len(numbers) == 1 else _text_key(reply)


def _letter_key(reply: str) -> str:
    key = _text_key(reply)
    letters = {"".join(found) for found in _LETTER.findall(key[-MAX_ANSWER_CHARACTERS:])}
    return letters.pop() if len(letters) == 1 else key


def _truth_key(reply: str) -> str:
    key = _text_key(reply)
    return {"yes": "true", "no": "false"}.get(key, key)


_KEYS = {"number": _number_key, "truth": _truth_key, "letter": _letter_key}


def _choice_key(choices: Sequence[str], letters_first: bool, reply: str) -> str:
    """A choice may be named by its text, by its letter, or by both if they agree."""
    said, keys = final_answer(reply), [_text_key(choice) for choice in unlettered(list(choices))]
    by_letter = {chr(ord("A") + place): choice for place, choice in enumerate(choices)}
    if said in (listed := lettered(list(choices))):
        return choices[listed.index(said)]
    if (key := _text_key(reply)) in listed:
        return choices[listed.index(key)]
    if letters_first and (letter := answer_key(said)) in by_letter:
        return by_letter[letter]
    for text in (after_thinking(reply).strip(), said):
        if exact := [choice for choice in choices if choice.strip() == text]:
            return exact[0]
    if key in keys:
        return choices[keys.index(key)]
    if (letter := _letter_key(reply)) in by_letter:
        rest = _text_key(re.sub(r"\A\W*[A-Z][.):]\**\s", "", said))
        return key if rest in keys and rest != keys[list(by_letter).index(letter)] else by_letter[letter]
    number = _number_key(reply)
    return choices[keys.index(number)] if number in keys else key


def _key_for(references: Sequence[str], choices: Sequence[str]) -> Callable[[str], str]:
    """How a reply is read depends on the kind of answer that is asked for, such as a choice or a number."""
    is_verbatim = bool(references) and references[0] in choices
    if choices and not (is_verbatim and re.fullmatch("[A-Z]", references[0])):  # such as a blood group
        key = partial(_choice_key, choices, not is_verbatim)
        if any(key(reference) in choices for reference in references):
            return partial(_concluding_key, key, "choice", choices)
    kind = kind_of(list(map(final_answer, references)))
    return partial(_concluding_key, _KEYS.get(kind, _text_key), kind, ())


def _concluding_key(key: Callable[[str], str], kind: str, choices: Sequence[str], reply: str) -> str:
    return key(concluding_part(reply, kind, choices))


def exact_match(completions: Sequence[Any], answer: Sequence[Any], **columns: Any) -> list[float | None]:
    """The built-in reward: 1 if a reply's final answer is the reference, else 0, and None if there is no reference.

    Args:
        completions: Each reply, as text or as messages.
        answer: Each reply's reference: text, a number, a chat whose last assistant turn holds it, or a list of
            those that count as right.
        **columns: The rest of each row. If a row lists `choices`, a reply may name one by its letter.
    """
    rewards: list[float | None] = []
    for index, (completion, expected) in enumerate(zip(completions, answer, strict=True)):
        reply = completion if isinstance(completion, str) else completion[-1]["content"] or ""
        references = references_in(expected)
        key = _key_for(references, choices_of({n: columns[n][index] for n in CHOICE_COLUMNS if n in columns}))
        accepted = {key(reference) for reference in references} - {""}
        rewards.append(float(key(reply) in accepted) if accepted else None)
    return rewards


def group_answers(replies: Sequence[str]) -> list[str]:
    """The `Grouping` by final answer, with numbers by their value."""
    return list(map(_text_key, replies))


def group_unseen(replies: Sequence[str]) -> list[str]:
    """The `Grouping` for a question with no grader at hand. A sentence that comes to a number stands for it."""
    return list(map(_unseen_key, replies))


def _unseen_key(reply: str) -> str:
    reply = concluding_part(concluding_part(reply, "letter"), "number")
    return key if number_of(key := _number_key(reply)) is not None else _letter_key(reply)


def grouping_for(row: Mapping[str, Any], reward: Any = None) -> Grouping:
    """The `Grouping` of a benchmark's `reward`, or else of `exact_match`. It holds no reference, only its kind."""
    if hasattr(reward, "grouping"):
        return reward.grouping(row)
    return partial(_group, _key_for(_references(row), choices_of(row)))


def _group(key: Callable[[str], str], replies: Sequence[str]) -> list[str]:
    return list(map(key, replies))


def expected_answer(row: Mapping[str, Any]) -> list[str]:
    """The final answers that a row counts as right, for people to read."""
    return list(map(final_answer, _references(row)))


def _references(row: Mapping[str, Any]) -> list[str]:
    try:
        return references_in(row.get("answer"))
    except UserError:  # a user's own reward may take any answer
        return [text_of(row["answer"])] if isinstance(row["answer"], Mapping) else []
