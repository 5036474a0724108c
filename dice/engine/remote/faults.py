"""What a service's error means. Each service has its own words, and some give them under the status 200."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, Literal

Kind = Literal["key", "forbidden", "filtered", "too long", "refused", "rate limit", "lasting", "passing", "cut"]


def any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.IGNORECASE)


_ECHOES = ("input", "flagged_input", "failed_generation")  # the request or the model's text, in an error
_BAD_KEY = any_of(
    r"(valid|incorrect|wrong|missing|expired)[ _]api[ _-]?key", r"api[ _-]?key.{0,12}(invalid|not valid|expired)"
)
_FILTERED = any_of(
    r"content[ _-]?(filter|policy|management|moderation)",
    r"\b(was|were|been|is|as) (flagged|filtered)\b",
    r"flagged (as|by|for)",
    r"violat\w+ .{0,20}(usage|safety) (polic|guideline)",
    r"(blocked|rejected|refused|limited).{0,60}(safety|moderation|guardrail)",
    r"(inappropriate|sensitive|unsafe|prohibited)[ _]content",
    r"content exists risk",
    r"data_?inspection_?failed",
    r"(input|output) new_sensitive",
)
_BANNED = any_of(r"(account|access|resource|organization|key)\b.{0,30}(blocked|suspended|terminated|deactivated)")
_TOO_LONG = any_of(
    r"context[ _](length|size|window|limit)",
    r"max(imum)? (model|prompt|input|sequence) length",
    r"\b(prompt|inputs?|messages?|content|conversation|request)(\W+(is|are|was|string|array))*\W+too (long|large)",
    r"\b(prompt|input)[ _](token count|tokens|length).{0,40}(exceed|too long|longer than)",
    r"\b(prompt|input|conversation)\b[\w ,()]{0,40}too long",
    r"\bprompt exceeds",
    r"\binputs\W+(tokens \+|must have less than)",
    r"range of input length",
    r"reduce the length of the (messages|prompt)",
    r"exceeded model token limit",
    r"too many (input |prompt |total text )?tokens",
)
_OTHER_FIELD = re.compile(r"'(stop|tools|tool_choice|response_format|logit_bias|user|metadata)\b")  # as `param`
_LIMIT_FIELD = re.compile(r"max_(completion_)?tokens")
_PROMPT = any_of("prompt", "input", "messages", "requested")
_RATE_LIMIT = any_of(r"rate[ _-]?limit", "too many requests", "resource_exhausted")
_BAD_DRAW = any_of("tool_use_failed", "json_validate_failed", "output_parse_failed")  # another try may parse

_UNITS = {"ms": 0.001, "mil": 0.001, "s": 1, "m": 60, "h": 3600}
_DURATION = r"(\d+(?:\.\d+)?) ?(ms|milliseconds?|s|secs?|seconds?|m|mins?|minutes?|h|hours?)(?![a-z])"
_WAIT = re.compile(rf"(?:retry|again|wait|resets?)(?: in| after| for)? ((?:{_DURATION} ?)+)", re.IGNORECASE)

_FAILED_ENDING = any_of("error", "abort", "cancel", "fail", "time_?out", "insufficient", "malformed", "unexpected")
FILTERED_ENDING = any_of(
    "filter", "safety", "sensitive", "recitation", "blocklist", "prohibited", "spii", "refusal", "guardrail"
)


class FaultError(Exception):
    """One failed attempt. `complaint` is the service's words, and may quote the key."""

    def __init__(self, kind: Kind, complaint: str = "", status: int | None = None, wait: float | None = None):
        super().__init__(kind)
        self.kind, self.complaint, self.status = kind, complaint, status
        self.wait = wait  # the seconds after which the service says to try again


def read_fault(status: int, body: Any, headers: Mapping[str, str]) -> FaultError:
    error = _innermost(body)
    complaint = _complaint(error).strip()
    wait = _wait_in_headers(headers)
    if wait is None:
        wait = _wait_in_body(error, complaint)
    stated = _stated_status(error, complaint) if status == 200 else status
    kind = _kind(stated or 500, error, complaint)
    if kind == "rate limit" and wait is None and "insufficient_quota" in str(error):
        kind = "lasting"  # the credit is spent
    return FaultError(kind, complaint, stated, wait)


def hidden_fault(reply: Any) -> FaultError | None:
    """A gateway that has sent its headers already must report a failure in the body, even after part of a text."""
    if isinstance(reply, list) and reply:
        return hidden_fault(reply[0])
    if not isinstance(reply, dict):
        return FaultError("cut")
    choices = reply.get("choices") or []
    for part in (reply, *choices):
        error = part.get("error")
        if any(error.values()) if isinstance(error, dict) else error:  # some send a blank one with every reply
            return read_fault(200, {"error": error} if choices else reply, {})
    if (outcome := reply.get("base_resp") or {}).get("status_code"):  # MiniMax
        return read_fault(200, outcome, {})
    for choice in choices:
        ending = ending_of(choice)
        if _FAILED_ENDING.search(ending) and not FILTERED_ENDING.search(ending):
            return FaultError("passing", f"The reply ended in '{ending}'.")
    if choices:
        return None
    if re.search("block_?reason", str(reply), re.IGNORECASE):  # Gemini
        return FaultError("filtered", _complaint(reply))
    if reply.keys() & {"message", "msg", "detail", "errors"}:
        return read_fault(200, reply, {})
    return FaultError("cut")


def ending_of(choice: Mapping[str, Any]) -> str:
    """Why a reply ended. A gateway may say "stop" where the service behind it gave a reason that it lacks."""
    return " ".join(str(choice[key]) for key in ("finish_reason", "native_finish_reason") if choice.get(key))


def _innermost(body: Any) -> Any:
    """Gemini puts an error in a list, and most services put it under `error`."""
    if isinstance(body, list) and len(body) == 1:
        return _innermost(body[0])
    if isinstance(body, dict) and isinstance(body.get("error"), dict | list):
        return _innermost(body["error"])
    return body


def _complaint(body: Any) -> str:
    """The texts in an error. Validators built on pydantic also quote the request, which names every field."""
    if isinstance(body, dict):
        param = f"'{body['param']}'" if isinstance(body.get("param"), str) and body["param"] else ""
        others = [value for key, value in body.items() if key not in ("param", "message", *_ECHOES)]
        return " ".join(filter(None, [param, *map(_complaint, [body.get("message"), *others])]))
    if isinstance(body, list):
        return " ".join(f"'{item}'" if isinstance(item, str) else _complaint(item) for item in body)
    return re.sub(r"""['"]input['"]: [{\[].*""", "", body) if isinstance(body, str) else ""


def _stated_status(error: Any, complaint: str) -> int | None:
    """The status that an error under 200 would have had. None if nothing blames the request."""
    fields = error if isinstance(error, dict) else {}
    stated = [str(fields.get(key)) for key in ("code", "status", "status_code")]
    for status in (400, 401, 403, 404, 413, 422, 429):
        if str(status) in stated:
            return status
    if _RATE_LIMIT.search(complaint):
        return 429
    return 400 if "invalid_request" in complaint or _is_too_long(complaint) else None


def _kind(status: int, error: Any, complaint: str) -> Kind:
    if status == 429:
        return "rate limit"
    if status == 401 or (status in (400, 403) and _BAD_KEY.search(complaint)):
        return "key"
    if isinstance(error, dict) and _is_filtered(complaint):  # a firewall's page may have the same words
        return "filtered"
    if status == 403:
        return "forbidden"
    if status in (408, 409) or status >= 500 or _BAD_DRAW.search(complaint):
        return "passing"
    if status == 413 or _is_too_long(complaint):
        return "too long"
    return "refused" if status in (400, 404, 422) else "lasting"


def _is_filtered(complaint: str) -> bool:
    """Of this one prompt. What would befall every prompt must stop the run, and not empty all its answers."""
    is_about_field = re.search(r"(unknown|unrecogni\w+|unsupported) (\w+ )?(name|field|param|arg)", complaint, re.I)
    is_outage = re.search("unavailable|timed out|filter_error", complaint, re.IGNORECASE)
    return bool(_FILTERED.search(complaint)) and not (is_about_field or is_outage or _BANNED.search(complaint))


def _is_too_long(complaint: str) -> bool:
    """Of the prompt. Another field that is too long is a mistake in the settings, which no shorter prompt mends."""
    if _OTHER_FIELD.match(complaint) or (_LIMIT_FIELD.search(complaint) and not _PROMPT.search(complaint)):
        return False
    return bool(_TOO_LONG.search(complaint))


def _wait_in_headers(headers: Mapping[str, str]) -> float | None:
    for name, unit in (("retry-after-ms", 0.001), ("retry-after", 1)):
        if re.fullmatch(r"\d+(\.\d+)?", headers.get(name, "")):
            return float(headers[name]) * unit
    with suppress(ValueError, TypeError):
        return max((parsedate_to_datetime(headers.get("retry-after", "")) - datetime.now(UTC)).total_seconds(), 0)
    return None


def _wait_in_body(error: Any, complaint: str) -> float | None:
    """As in "try again in 1m30.5s", or in the field that Google has for it."""
    found = _WAIT.search(complaint) or re.search(r"retry_?delay\W+([\d.]+s)", str(error), re.IGNORECASE)
    if not found:
        return None
    parts = re.findall(_DURATION, found[1].lower())
    return sum(float(count) * (_UNITS.get(unit[:3]) or _UNITS[unit[0]]) for count, unit in parts)
