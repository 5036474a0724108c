#!/usr/bin/env bash
# ruff on all code; mypy and import-linter on the source; a strict build of the manual, into build/site.
set -euo pipefail
cd "$(dirname "$0")/.."

bash scripts/install.sh dev
root=$PWD
bin=$root/.venv/bin
"$bin/ruff" check .
"$bin/ruff" format --check .
NO_MKDOCS_2_WARNING=1 "$bin/mkdocs" build --strict

# Neither tool follows the mapping of trainers/ and recipes/ into the package, so they get a copy laid out as installed.
staged=$(mktemp -d)
trap 'rm -rf "$staged"' EXIT
cp -R dice scripts pyproject.toml "$staged"
cp -R trainers recipes "$staged/dice"
cd "$staged"
"$bin/mypy" --cache-dir "$root/.mypy_cache" dice scripts/*.py scripts/benchmarks/*.py
"$bin/lint-imports" --no-cache
