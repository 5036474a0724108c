#!/usr/bin/env bash
# Installs DICE and trains the help desk's three small agents. Arguments go to the recipe, as in `quickstart.sh max_steps=10`.
set -euo pipefail
cd "$(dirname "$0")/.."

bash scripts/install.sh json
exec .venv/bin/dice train helpdesk "$@"
