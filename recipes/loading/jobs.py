"""The evaluation or the selection that a recipe file describes, to look at before it runs."""

from collections.abc import Sequence

from dice.evaluation.api import EvalRun
from dice.recipes.loading.recipe import read_run_keys
from dice.selection.api import SelectRun


class EvalJob(EvalRun):
    def __init__(self, name: str, overrides: Sequence[str], trust_code: bool = False):
        super().__init__(read_run_keys(name, overrides, trust_code))


class SelectionJob(SelectRun):
    def __init__(self, name: str, overrides: Sequence[str], trust_code: bool = False):
        super().__init__(read_run_keys(name, overrides, trust_code))
