"""Run each graded benchmark with a small model: two baselines, and teams after a few steps of DICE-PC and DICE-FT.

    python scripts/benchmarks/check_benchmarks.py DATA [--model google/flan-t5-small] [--rows 30]

grader_agreement.py says what DATA holds. Training uses generated problems, as does scoring where DATA has none.
"""

import argparse
import io
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from dice.recipes import cli

RECORDS = {
    "gsm8k": "gsm8k",
    "math500": "math500",
    "aime24": "aime2024",
    "aime25": "aime2025",
    "zebralogic": None,
    "autologi": None,
    "planbench-blocksworld": "planbench/blocksworld",
    "planbench-mystery": "planbench/mystery_blocksworld",
    "planbench-logistics": "planbench/logistics",
    "travelplanner": None,
}
BASELINES = ("direct", "zero_shot_cot")
METHODS = ("dice-pc", "dice-ft")
SHORT_TRAINING = ("max_steps=2", "prompts_per_step=2", "num_generations=2", "data.eval=null", "coordinator=false")


def command(*argv: str) -> dict[str, Any]:
    with redirect_stdout(io.StringIO()) as printed:
        if status := cli.main([*argv, "resume=true", "--json"]):
            sys.exit(status)
    return json.loads(printed.getvalue())


def score(name: str, options: argparse.Namespace) -> dict[str, Any]:
    folder, records = options.output / name, RECORDS[name]
    task = [f"model={options.model}", f"benchmark={name}", "data.train=null", "max_completion_length=48"]
    task.append("generation_batch_tokens=8192")
    for method in METHODS:
        own = [f"method={method}", f"output_dir={folder / method}", "benchmark_options.sample_size=4"]
        command("train", "paper-reasoning", *task, *SHORT_TRAINING, *own)
    policies = [*BASELINES, *({"team": str(folder / method)} for method in METHODS)]
    scoring = [f"policies={json.dumps(policies)}", f"max_rows={options.rows}", "num_generations=1", "chat=false"]
    source = f"data.eval={options.data / records if records else 'null'}"
    return command("eval", "paper-baselines", *task, *scoring, source, f"output_dir={folder / 'eval'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--benchmark", nargs="+", choices=list(RECORDS), default=list(RECORDS))
    parser.add_argument("--model", default="google/flan-t5-small")
    parser.add_argument("--rows", type=int, default=30)
    parser.add_argument("--output", type=Path, default=Path("runs/check-benchmarks"), metavar="FOLDER")
    options = parser.parse_args()
    print("| Benchmark | Rows |", " | ".join([*BASELINES, *METHODS]), "|")
    for name in options.benchmark:
        result = score(name, options)
        right = [f"{each['accuracy']['mean'] * each['scored_rows']:.0f}" for each in result["policies"]]
        print(f"| {name} | {result['rows']} |", " | ".join(right), "|", flush=True)


if __name__ == "__main__":
    main()
