"""An airline's desk: a clerk looks a flight up with a tool, and a writer answers. It knows nothing of DICE."""

import json
import random
import re
from collections.abc import Mapping
from typing import Any

TOWNS = {"origin": {"type": "string"}, "destination": {"type": "string"}}
FIND = {"name": "find_flight", "parameters": {"type": "object", "properties": TOWNS}}
TOOLS = [{"type": "function", "function": FIND}]
CLERK = {"role": "system", "content": "You look up flights."}
WRITER = {"role": "system", "content": "You answer passengers."}


def find_flight(origin: str = "", destination: str = "", **_: Any) -> dict[str, str]:
    """A made-up timetable, in which every pair of towns has one flight."""
    draw = random.Random(f"{origin} to {destination}")
    hour = draw.randint(10, 17)
    return {
        "departs": f"{hour}:{draw.randint(10, 59)}",
        "arrives": f"{hour + draw.randint(1, 6)}:{draw.randint(10, 59)}",
        "gate": f"{draw.choice('ABCD')}{draw.randint(10, 39)}",
        "fare": f"${draw.randint(100, 899)}",
    }


async def answer(row: Mapping[str, Any], client: Any) -> dict[str, Any]:
    """A reply earns 1 if it gives the fact that was asked for, and no other."""

    async def ask(system: dict[str, str], text: str, **options: Any) -> Any:
        messages = [system, {"role": "user", "content": text}]
        reply = await client.chat.completions.create(model="gpt-4o-mini", messages=messages, **options)
        return reply.choices[0].message

    calls = (await ask(CLERK, row["prompt"], tools=TOOLS, max_tokens=48)).tool_calls
    flight = find_flight(**json.loads(calls[0].function.arguments)) if calls else {}
    found = ", ".join(f"{name} {fact}" for name, fact in flight.items()) or "none"
    reply = (await ask(WRITER, f"{row['prompt']}\nFlight: {found}", max_tokens=16)).content or ""
    if "wanted" not in row:  # a passenger's question, with no known answer
        return {"answer": reply}
    right = find_flight(row["origin"], row["destination"])
    told = [name for name, fact in right.items() if fact in reply]
    return {"answer": reply, "reward": float(told == [row["wanted"]]), "metrics": {"found": float(flight == right)}}


def teacher(request: Mapping[str, Any]) -> str | dict[str, Any]:
    """A script that stands for a large hosted model. It knows only this task's ways of asking."""
    question, _, flight = request["messages"][-1]["content"].partition("\nFlight: ")
    if request.get("tools"):
        origin = re.findall(r"(?:from|out of) ([A-Z]\w+)", question)[0]
        destination = re.findall(r"(?:to|for) ([A-Z]\w+)", question)[0]
        call = {"name": "find_flight", "arguments": json.dumps({"origin": origin, "destination": destination})}
        return {"tool_calls": [{"type": "function", "function": call}]}
    if flight == "none":
        return "I found no such flight."
    facts = dict(part.split() for part in flight.split(", "))
    if re.search("leave|take-off|depart", question):
        return f"It departs at {facts['departs']}."
    if re.search("land|get in|arrive", question):
        return f"It arrives at {facts['arrives']}."
    return f"The gate is {facts['gate']}." if re.search("gate|board", question) else f"The fare is {facts['fare']}."
