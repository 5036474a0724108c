"""How many rows it takes to certify a move, and how often a team just outside the margin is certified.

python scripts/benchmarks/selection_move.py [--runs 500] [--json]

Rewards are simulated, and are 0 or 1. The team has several agents, so as a whole it has half of delta.
"""

import argparse
import json
from typing import Any

import numpy as np
import yaml

from dice.selection.moving.gap import Gap, Outcome
from dice.selection.moving.search import share_of_delta

DELTA, BATCH, BUDGET = 0.05, 16, 2000
MARGINS, DISAGREEMENTS = (0.05, 0.1), (0.0, 0.1, 0.2, 0.4)


def differences(rng: np.random.Generator, rows: int, behind: float, disagreement: float) -> np.ndarray:
    """The team's reward less the teacher's. They differ on the share `disagreement` of the rows."""
    lost, won = (disagreement + behind) / 2, (disagreement - behind) / 2
    return rng.choice([-1.0, 0.0, 1.0], rows, p=[lost, 1 - disagreement, won])


def decide(
    played: np.ndarray, margin: float, delta: float, batch: int = BATCH, file_rows: int | None = None
) -> tuple[Outcome, int]:
    """The outcome and its rows, when the gap is read after every batch."""
    for end in range(batch, len(played) + batch, batch):
        so_far = played[:end]
        if (outcome := Gap(so_far, so_far, 1.0, delta, file_rows).outcome(margin)) != "undecided":
            break
    return outcome, len(so_far)


def study(margin: float, behind: float, disagreement: float, runs: int) -> dict[str, Any]:
    rng, delta = np.random.default_rng(0), DELTA * share_of_delta(2, 2)
    ends = [decide(differences(rng, BUDGET, behind, disagreement), margin, delta) for _ in range(runs)]
    median, most = np.percentile([rows for _, rows in ends], [50, 90]).round().tolist()
    shares = {
        name: sum(outcome == name for outcome, _ in ends) / runs for name in ("within_margin", "not_within_margin")
    }
    return {
        "margin": margin,
        "behind": behind,
        "disagreement": disagreement,
        **shares,
        "rows": median,
        "rows_90": most,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=500, help="of each case")
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    options = parser.parse_args()
    results = {
        "equal": [study(margin, 0, share, options.runs) for margin in MARGINS for share in DISAGREEMENTS],
        "just_outside": [study(margin, round(margin + 0.001, 3), 0.2, options.runs) for margin in MARGINS],
        "far_outside": [study(margin, 0.3, 0.4, options.runs) for margin in MARGINS],
    }
    print(
        json.dumps(results) if options.json else yaml.safe_dump(results, sort_keys=False, default_flow_style=None)
    )


if __name__ == "__main__":
    main()
