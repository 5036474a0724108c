import json
from pathlib import Path

import pytest

from dice.data.reading import read_rows
from dice.errors import UserError
from dice.tasks.benchmarks import find_benchmark
from dice.tasks.benchmarks.planbench.domains import Blocksworld, Logistics
from dice.tasks.benchmarks.planbench.problems import Problem
from tests.graded import grade, on_records, score, write

# Red (a) is on blue (b), and they are to change places.
PROBLEM = """(define (problem swap) (:domain blocksworld) (:objects a b)
(:init (handempty) (on a b) (ontable b) (clear a)) (:goal (and (on b a))))"""
ROW = {"domain_pddl": Blocksworld().pddl, "problem_pddl": PROBLEM}
PDDL = ["(unstack a b)", "(put-down a)", "(pick-up b)", "(stack b a)"]
TEXT = [
    "unstack the red block from on top of the blue block",
    "put down the red block",
    "pick up the blue block",
    "stack the blue block on top of the red block",
]
NUMBERED = "\n".join(f"{n}. **{step.capitalize()}**\n   - The red block is clear" for n, step in enumerate(TEXT, 1))


def lines(*steps):
    return "\n".join(steps)


@pytest.mark.parametrize(
    "reply",
    [
        lines(*PDDL),
        " ".join(PDDL).upper(),
        lines("```pddl", *PDDL, "; cost = 4", "```"),
        lines(*TEXT, "[PLAN END]", "", "[STATEMENT]", "[PLAN]", TEXT[0]),
        f"Here is the plan: {', then '.join(TEXT)}.",
        json.dumps(TEXT),
        lines("Let us see.", NUMBERED, "This reaches the goal."),
        lines("Plan:", TEXT[2], "That fails. The corrected plan:", *TEXT),
        lines(TEXT[2], f"<answer>{lines(*TEXT)}</answer>"),
        lines(TEXT[0], "put the red block down on the table", *TEXT[2:]),
        lines(*PDDL[:2], "(pick-up a)", *PDDL[1:]),  # a detour is allowed
    ],
)
def test_a_valid_plan_passes_however_it_is_written(reply):
    assert score(find_benchmark("planbench-blocksworld"), reply, ROW) == 1


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (lines(*PDDL[:3]), "does not reach the goal"),
        (lines(*PDDL, "(unstack b a)"), "does not reach the goal"),
        (lines(*TEXT, "On second thoughts, the plan:", TEXT[0]), "does not reach the goal"),
        (lines(*PDDL[2:]), "Step 1, (pick-up b), has a precondition"),
        (lines("(unstack a z)", *PDDL), "must name 2 of the problem's objects"),
        (lines("(unstack a)", *PDDL), "must name 2 of the problem's objects"),
        *((lines(PDDL[0], step, *PDDL[1:]), "unknown action") for step in ("(fly a)", "(remove a)", "(swing a)")),
        *(
            (lines(TEXT[0], step, *TEXT[1:]), "unknown action")
            for step in ("teleport the red block", "remove the red block", "dance", "pick up the purple block")
        ),
        (lines("teleport the red block", *TEXT), "unknown action"),
        (lines(*TEXT, "teleport the red block"), "unknown action"),
        (lines(*PDDL[:2], *["(pick-up a)", "(put-down a)"] * 500, *PDDL[2:]), "more than 1,000 steps"),
        ("It cannot be done.", "no plan"),
    ],
    ids=lambda text: text[:40],
)
def test_a_wrong_plan_fails_with_its_reason(reply, reason):
    verdict = find_benchmark("planbench-blocksworld").grade(reply, ROW)
    assert not any(verdict.passed.values()) and reason in verdict.reason


def test_a_truck_stays_in_its_city_and_an_airplane_at_airports():
    places = [("in-city", place, f"c{place[1]}") for place in ("l0-0", "l0-1", "l1-0")]
    start = [*places, ("airport", "l0-0"), ("airport", "l1-0"), *(("at", x, "l0-0") for x in ("p0", "t0", "a0"))]
    scores = []
    for vehicle, move in (("truck_0", "drive"), ("airplane_0", "fly")):
        for goal in ("l0-1", "l1-0"):
            problem = Logistics().completed(Problem.of(start, [("at", "p0", goal)]))
            row, there = (
                {"domain_pddl": Logistics().pddl, "problem_pddl": problem.to_pddl("x")},
                Logistics().spoken(goal),
            )
            plan = lines(
                f"load package_0 into {vehicle} at location_0_0",
                f"{move} {vehicle} from location_0_0 to {there}",
                f"unload package_0 from {vehicle} at {there}",
            )
            scores.append(score(find_benchmark("planbench-logistics"), plan, row))
    assert scores == [1, 0, 0, 1]


def test_the_repositorys_layout_and_a_copy_without_pddl(capsys):
    query = (
        "[STATEMENT]\nAs initial conditions I have that, the red block is clear, the hand is empty, "
        "the red block is on top of the blue block and the blue block is on the table.\n"
        "My goal is to have that the blue block is on top of the red block.\n\n[PLAN]"
    )
    write(
        "repo/plan-bench/prompts/blocksworld/task_1_plan_generation.json",
        {"instances": [{"instance_id": 2, "query": "?"}]},
    )
    folder = Path("repo/plan-bench/instances/blocksworld")
    (folder / "generated_basic").mkdir(parents=True)
    (folder / "generated_basic/instance-2.pddl").write_text(PROBLEM)
    (folder / "generated_domain.pddl").write_text(Blocksworld().pddl)
    for data in ("repo", write("prompts.jsonl", {"instance_id": 2, "query": query})):
        assert grade(capsys, "planbench-blocksworld", data, [(2, PDDL), (2, PDDL[:3])])["scores"] == [1, 0]
    with pytest.raises(UserError, match="not a fact of logistics"):
        find_benchmark("planbench-logistics").rows("prompts.jsonl", "test")


@on_records
@pytest.mark.parametrize("name", ["blocksworld", "mystery_blocksworld", "logistics"])
def test_the_first_recorded_verdicts_of_each_file(name, records, capsys):
    """scripts/benchmarks/grader_agreement.py checks them all."""
    folder = records / "planbench" / name
    rows = [row for file in sorted(folder.glob("results_*.json")) for row in read_rows(str(file))[:12]]
    responses = [
        (row["instance_id"], row[key]) for row in rows for key in ("extracted_llm_plan", "llm_raw_response")
    ]
    published = [row.get("llm_correct", row.get("correct")) for row in rows for _ in range(2)]
    assert grade(capsys, f"planbench-{name}", folder, responses)["scores"] == published and len(set(published)) == 2


@on_records
@pytest.mark.parametrize("name", ["blocksworld", "logistics"])
def test_no_generated_problem_is_a_recorded_one(name, records):
    benchmark = find_benchmark(f"planbench-{name}", sample_size=200)
    own, published = (
        {
            (frozenset(each.start), frozenset(each.goal))
            for each in (Problem.from_pddl(row["problem_pddl"]) for row in rows)
        }
        for rows in (benchmark.rows(None, "train"), benchmark.rows(str(records / "planbench" / name), "test"))
    )
    assert len(own) > 100 and published and not own & published
