#!/usr/bin/env bash
# Installs the last commit in a new venv outside the checkout, first from a wheel and then from its git URL, and
# uses each install from an empty folder. Arguments go to the quickstart recipe, which is cut short if there are none.
set -euo pipefail
cd "$(dirname "$0")/.."

root=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
[ $# -gt 0 ] || set -- max_steps=2 prompts_per_step=2

git clone --quiet "$root" "$scratch/source"
"${PYTHON:-python3}" -m venv "$scratch/venv"
bin=$scratch/venv/bin
install() { "$bin/pip" install --quiet --no-compile --constraint "$root/scripts/constraints.txt" "$@"; }

use() {
  mkdir "$scratch/$1"
  cd "$scratch/$1"
  "$bin/dice" train quickstart "${@:2}"
  test -s runs/quickstart/report.html
  "$bin/dice" recipes quickstart
  "$bin/python" - "$bin/dice" <<'PYTHON'
import os, subprocess, sys

import dice.serving.app, uvicorn  # what `dice serve` needs came with the install

subprocess.run([sys.argv[1], "--help"], check=True, capture_output=True)
seconds = os.times().children_user + os.times().children_system  # the clock would also count other programs
print(f"dice --help took {seconds:.2f} s of CPU time.")
sys.exit(seconds >= 0.5)
PYTHON
  echo "The install from the $1 works."
}

"$bin/pip" wheel --quiet --no-deps --wheel-dir "$scratch" "$scratch/source"
rm -rf "$scratch/source"
install torch
install "$scratch"/dice_llm-*.whl
use wheel "$@"

"$bin/pip" uninstall --quiet --yes dice-llm
install "git+file://${root// /%20}@$(git -C "$root" rev-parse HEAD)"
use git-url "$@"
