"""The `dice` command. It imports a command's module only to run it, so that help is instant.

A command's module has `add_arguments(parser)`, `run(options)`, which returns the result, and `describe(result)`.
A result whose `valid` is false is printed like any other, and the command fails.
"""

import argparse
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from types import ModuleType

from dice import __version__
from dice.errors import ServerError, UserError
from dice.recipes.console import console
from dice.recipes.loading.folders import check_folders
from dice.runs.storage import to_json
from dice.terminal import printable

# Each command's module and purpose. No module has a standard one's name, which running it as a script would hide.
COMMANDS = {
    "train": ("train", "train a team from a recipe"),
    "check": ("commands.check", "validate a recipe, try its reward, and estimate memory and time"),
    "ask": ("commands.ask", "put a question to a trained team"),
    "serve": ("commands.serve", "answer OpenAI's and Anthropic's clients with a team"),
    "export": ("commands.export", "save a team's agents for transformers and vLLM, merged or as adapters"),
    "record": ("commands.record", "log the calls that a running program makes to its service"),
    "eval": ("commands.evaluate", "score a trained run, or teams and baselines on a task"),
    "blame": ("commands.blame", "find which of a program's agents loses the reward"),
    "study": ("commands.study", "measure margin and regret in Text-Hanabi"),
    "grade": ("commands.grade", "score responses that were made elsewhere"),
    "select": ("commands.select_policy", "find the best policy from pairwise verdicts"),
    "audit-judge": ("commands.audit_judge", "measure a judge against people's labels"),
    "plan": ("commands.plan", "split a budget between new prompts and more rollouts"),
    "optimize": ("commands.optimize", "find the best design parameters, without gradients"),
    "report": ("commands.report", "draw one or more runs on an offline page"),
    "recipes": ("commands.bundled", "list the bundled recipes, or copy out one of them or an Accelerate config"),
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    name = _overview().parse_args(argv[:1]).command
    try:
        with console():
            command = import_module(f"dice.recipes.{COMMANDS[name][0]}")
            options = _parse(name, command, argv[1:])
            check_folders(vars(options))
            with redirect_stdout(sys.stderr):  # a reward function's prints must not spoil the result
                result = command.run(options)
    except (UserError, ServerError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except KeyboardInterrupt:
        return 1
    if result is None:  # as on all processes but the first
        return 0
    text = to_json(result) if options.json else printable(command.describe(result))
    encoding = sys.stdout.encoding or "utf-8"  # a Windows pipe cannot take every character
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0 if result.get("valid", True) else 1


def _parse(name: str, command: ModuleType, argv: list[str]) -> argparse.Namespace:
    purpose = COMMANDS[name][1]
    parser = argparse.ArgumentParser(prog=f"dice {name}", description=purpose[0].upper() + purpose[1:] + ".")
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    command.add_arguments(parser)
    if parser.get_default("overrides") is not None and any(word.startswith("--") for word in argv):
        from dice.recipes.loading.flags import as_overrides

        argv = as_overrides(argv, parser)
    return parser.parse_intermixed_args(argv)


def _overview() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dice", description="Train, tune and select teams of LLM agents.")
    parser.add_argument("--version", action="version", version=f"dice {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, purpose) in COMMANDS.items():
        commands.add_parser(name, help=purpose)
    return parser


if __name__ == "__main__":
    sys.exit(main())
