"""How often the graders agree with published verdicts.

    python scripts/benchmarks/grader_agreement.py DATA [gsm8k math planbench]

Every set goes through `dice grade`, and docs/results/benchmarks.md has the figures. DATA holds the published files:

    gsm8k/test.jsonl and gsm8k/example_model_solutions.jsonl
    test.jsonl in each of math500/, aime2024/ and aime2025/
    math_l5_responses/gpt-4o-mini-2024-07-18.json
    planbench/blocksworld/, mystery_blocksworld/ and logistics/, each with generated_domain.pddl, instances/,
        task_1_plan_generation.json and results_*.json

Six of the seven disagreements on raw PlanBench replies are slips in the published extraction. In the seventh, a
summary in the wrong order follows a valid plan, and we take the last list. The gap on MATH is two replies that
give two values where the reference has one. We fail both, although one is right.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dice.data.reading import read_rows
from dice.recipes.commands import grade
from dice.terminal import printable


@dataclass(frozen=True)
class Study:
    title: str
    benchmark: str
    data: Path
    cases: list[tuple[Any, Any, bool | None]]  # an id, a response, and the published verdict if there is one


def references(benchmark: str, file: Path, column: str, id_column: str = "") -> Study:
    cases = [(row.get(id_column, n), row[column], True) for n, row in enumerate(read_rows(str(file)))]
    return Study(f"{file.parent.name}, reference `{column}`", benchmark, file.parent, list(cases))


def gsm8k(data: Path) -> Iterator[Study]:
    rows = read_rows(str(data / "gsm8k" / "example_model_solutions.jsonl"))
    graded = [(n, value) for n, row in enumerate(rows) for value in row.values() if isinstance(value, dict)]
    yield Study(
        "gsm8k, solutions", "gsm8k", data / "gsm8k", [(n, x["solution"], x["is_correct"]) for n, x in graded]
    )
    yield references("gsm8k", data / "gsm8k" / "test.jsonl", "answer")


def math(data: Path) -> Iterator[Study]:
    file = data / "math_l5_responses" / "gpt-4o-mini-2024-07-18.json"
    cases = [(row["id"], row["output"][0], None) for row in read_rows(str(file))]
    yield Study("MATH level 5, GPT-4o mini (published: 52.15%)", "math", file, list(cases))
    yield references("math500", data / "math500" / "test.jsonl", "solution")
    for benchmark, folder in {"math500": "math500", "aime24": "aime2024", "aime25": "aime2025"}.items():
        yield references(benchmark, data / folder / "test.jsonl", "answer")


def planbench(data: Path) -> Iterator[Study]:
    for name in ("blocksworld", "mystery_blocksworld", "logistics"):
        folder, benchmark = data / "planbench" / name, f"planbench-{name}"
        yield references(benchmark, folder / "task_1_plan_generation.json", "ground_truth_plan", "instance_id")
        for file in sorted(folder.glob("results_*.json")):
            rows = read_rows(str(file))
            for column in ("extracted_llm_plan", "llm_raw_response"):
                cases = [(x["instance_id"], x.get(column), x.get("llm_correct", x.get("correct"))) for x in rows]
                yield Study(f"{name}, {file.stem}, `{column}`", benchmark, folder, cases)


STUDIES = {"gsm8k": gsm8k, "math": math, "planbench": planbench}


def graded(study: Study) -> dict[str, Any]:
    parser = argparse.ArgumentParser()
    grade.add_arguments(parser)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "responses.jsonl")
        file.write_text("\n".join(json.dumps({"id": name, "response": text}) for name, text, _ in study.cases))
        return grade.run(parser.parse_args([study.benchmark, "--data", str(study.data), "--responses", str(file)]))


def report(study: Study) -> None:
    result = graded(study)
    outcomes = zip(study.cases, result["scores"], result["reasons"], strict=True)
    judged = [(case, score, reason) for case, score, reason in outcomes if case[2] is not None]
    differing = [(case, score, reason) for case, score, reason in judged if bool(score) != bool(case[2])]
    agreement = f", {len(judged) - len(differing)} of {len(judged)} agree" if judged else ""
    print(f"{study.title}: {result['accuracy']:.2%} of {result['count']} are right{agreement}", flush=True)
    for (name, text, _), score, reason in differing:
        print(printable(f"  id {name}: we give {score:g}. {reason} It ends {str(text)[-100:]!r}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("families", nargs="*", help=f"some of {', '.join(STUDIES)}; all by default")
    options = parser.parse_args()
    for family in options.families or STUDIES:
        for study in STUDIES[family](options.data):
            report(study)
