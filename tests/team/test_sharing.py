"""A team that leaves its machine: its card, the hub, a stranger's folder, and one agent as a plain model."""

import json
import os
import pickle
import re
import shutil
import sys
import threading
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import huggingface_hub
import pytest
import torch
from peft import PeftModel
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

from dice import Server, Team, UserError
from dice.recipes.cli import main
from dice.team.storage.card import write_card
from dice.team.storage.saved import saved_settings
from dice.trainers import DicePCTrainer
from tests import tiny, training
from tests.environments import Signal

PROMPTS = ["a b", "c"]
COMMIT = "1" * 40


def save_team(base, folder="team", **settings):
    settings = {"num_agents": 2, "coordinator": False, "max_completion_length": 4, **settings}
    team = Team(base, processing_class=tiny.tokenizer(), **settings)
    for agent in team.agents:
        team.engine.add_adapter(agent.name, tiny.lora())
    team.save_pretrained(folder)
    return team


def edit(path, **changes):
    Path(path).write_text(json.dumps({**json.loads(Path(path).read_text()), **changes}))


def card_code(folder):
    return re.search("```python\n(.*?)```", Path(folder, "README.md").read_text(), re.DOTALL)[1]


def test_the_cards_code_runs_and_the_hub_can_read_it(tiny_folder, capsys):
    team = save_team(tiny_folder, prompt_template="e ``` {word}\n# f")
    edit("team/team.json", base_model="owner/base")
    write_card(Path("team"), {"method": "grpo", "before": {"accuracy": 0.25}, "after": {"accuracy": 0.5}})
    card = huggingface_hub.ModelCard.load("team/README.md")
    assert card.data.base_model == "owner/base" and "0.250 to 0.500" in card.text and "\n# f" not in card.text
    team.save_pretrained("team")
    exec(card_code("team"), {"TEAM": "team"})
    assert capsys.readouterr().out == team.generate([{"word": "..."}])[0].answer + "\n"


def test_the_card_of_a_team_that_plays_or_calls_a_server(tiny_folder, capsys):
    training.trainer(model=tiny_folder, environment=Signal, output_dir="team", max_steps=1).train()
    team = Team.from_pretrained("team")
    assert "Method: dice-ft. Steps: 1." in Path("team/README.md").read_text()
    exec(card_code("team"), {"TEAM": "team", "ENVIRONMENT": Signal})
    assert float(capsys.readouterr().out) == team.play(Signal)[0].reward
    Team(Server("http://127.0.0.1:1/v1", "m")).save_pretrained("remote")
    assert "trust_servers=True" in card_code("remote")


def test_a_readme_of_the_users_is_kept(tiny_folder):
    Path("README.md").write_text("mine")
    Team(tiny_folder).save_pretrained(".")
    assert Path("README.md").read_text() == "mine"


class Hub(BaseHTTPRequestHandler):
    """Gives out the folder `team` as owner/team."""

    def do_GET(self):
        files = {path.relative_to("team").as_posix(): path for path in Path("team").rglob("*") if path.is_file()}
        route, body = self.path.partition("?")[0], None
        if route.startswith("/api/models/owner/team/tree"):
            listed = [(name, path.read_bytes()) for name, path in files.items()]
            body = json.dumps([{"type": "file", "path": n, "size": len(b), "oid": digest(b)} for n, b in listed])
        elif route.startswith("/api/models/owner/team"):
            body = json.dumps({"id": "owner/team", "sha": COMMIT, "siblings": [{"rfilename": n} for n in files]})
        elif (found := re.fullmatch(r"/owner/team/resolve/\w+/(.+)", route)) and found[1] in files:
            body = files[found[1]].read_bytes()
        data = body.encode() if isinstance(body, str) else body or b""
        self.send_response(404 if body is None else 200)
        headers = {"Content-Length": len(data), "ETag": digest(data), "X-Repo-Commit": COMMIT}
        for name, value in (headers | ({"X-Error-Code": "RepoNotFound"} if body is None else {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(data if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def digest(data):
    return sha256(data).hexdigest()[:40]


@pytest.fixture
def hub(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url, constants = f"http://127.0.0.1:{server.server_port}", huggingface_hub.constants
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, url)
        for name, value in {"ENDPOINT": url, "HUGGINGFACE_CO_URL_TEMPLATE": template}.items():
            monkeypatch.setattr(constants, name, value)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(Path("cache").resolve()))
        monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", url)
        yield
        server.shutdown()


def test_a_hub_id_loads_as_its_folder_does(hub, tiny_folder, monkeypatch):
    base = save_team(tiny_folder, "base")
    training.trainer(model="base", kind=DicePCTrainer, output_dir="team", max_steps=1).train()
    expected = Team.from_pretrained("team").generate(PROMPTS, temperature=1)
    assert saved_settings("owner/team") == saved_settings("team") and saved_settings("owner/other") is None
    for name in ("owner/team", f"owner/team@{COMMIT}"):
        loaded = Team.from_pretrained(name)
        assert loaded.adapters == base.adapters and loaded.generate(PROMPTS, temperature=1) == expected
    assert not list(Path("cache").rglob("checkpoints"))
    with pytest.raises(UserError, match="neither a folder nor a team"):
        Team.from_pretrained("owner/other")
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    assert saved_settings("owner/team") and Team.from_pretrained("owner/team").adapters


def test_loading_opens_only_the_teams_files_and_its_base_model(tiny_folder):
    save_team(tiny_folder)
    shutil.copytree("team", "elsewhere")
    edit("team/agents/agent_0/adapter_config.json", base_model_name_or_path=str(Path("elsewhere").resolve()))
    opened, watching = [], [True]
    sys.addaudithook(lambda event, details: watching and event == "open" and opened.append(str(details[0])))
    Team.from_pretrained("team")
    watching.clear()
    assert any("team.json" in path for path in opened) and not any("elsewhere" in path for path in opened)


def link(path):
    Path(path).rename("elsewhere")
    Path(path).symlink_to(Path("elsewhere").resolve())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda: link("team/agents/agent_0/adapter_model.safetensors"), "not an ordinary file"),
        (lambda: link("team/agents"), "not an ordinary file"),
        (lambda: link("team/tokenizer/tokenizer.json"), "not an ordinary file"),
        (lambda: os.mkfifo("team/controls.safetensors"), "not an ordinary file"),
        (lambda: edit("team/tokenizer/tokenizer_config.json", vocab_file="../../x"), "points to another file"),
        (lambda: edit("team/agents/agent_0/adapter_config.json", megatron_config={"a": 1}), "megatron_config"),
        (lambda: edit("team/agents/agent_0/adapter_config.json", peft_type="XLORA"), "peft_type"),
        (lambda: edit("team/team.json", settings={"processing_class": "x"}), "Unknown setting"),
        (lambda: edit("team/team.json", controls=["x"]), "no valid 'controls'"),
        (lambda: edit("team/team.json", base_model={"url": "http://127.0.0.1:1", "model": "m"}), "trust_servers"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_team_that_reaches_beyond_its_folder_is_refused(change, cause, tiny_folder):
    save_team(tiny_folder)
    change()
    with pytest.raises(UserError, match=cause):
        Team.from_pretrained("team", **({"trust_servers": True} if cause == "Unknown setting" else {}))


class Marker:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_no_code_of_a_team_or_its_base_model_runs(tiny_folder):
    save_team(shutil.copytree(tiny_folder, "base"))
    for folder in ("team/tokenizer", "base"):
        Path(folder, "own.py").write_text("import os\nos.mkdir('ran')\n")
    edit("team/tokenizer/tokenizer_config.json", auto_map={"AutoTokenizer": ["own.Own", "own.Own"]})
    edit("base/config.json", auto_map={"AutoModelForCausalLM": "own.Own", "AutoConfig": "own.Own"})
    Team.from_pretrained("team")
    for weights, pickled, cause in (
        ("team/agents/agent_0/adapter_model.safetensors", "adapter_model.bin", "Cannot load the adapter"),
        ("base/model.safetensors", "pytorch_model.bin", "Cannot load the model"),
    ):
        Path(weights).rename(Path(weights).with_name(pickled)).write_bytes(pickle.dumps(Marker(), protocol=2))
        with pytest.raises(UserError, match=cause):
            Team.from_pretrained("team")
    edit("base/config.json", attn_implementation="owner/kernel")
    with pytest.raises(UserError, match="attention code"):
        Team.from_pretrained("team")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("architecture", "loader"), [("llama", AutoModelForCausalLM), ("t5", AutoModelForSeq2SeqLM)]
)
def test_an_exported_agent_has_the_logits_of_its_adapter(architecture, loader):
    tiny.model(architecture).save_pretrained("base")
    save_team("base")
    assert main(["export", "team", "--agent", "agent_1", "--output", "my model"]) == 0
    models = (
        loader.from_pretrained("my model"),
        PeftModel.from_pretrained(tiny.model(architecture), "team/agents/agent_1"),
    )
    prompt = tuple(AutoTokenizer.from_pretrained("my model").encode("a b"))
    merged, stock, base = (tiny.stock_logits(m, prompt, (9, 10)) for m in (*models, tiny.model(architecture)))
    assert torch.allclose(merged, stock, atol=1e-4) and not torch.allclose(merged, base, atol=1e-2)


def test_an_exported_agent_stops_where_the_team_does(capsys):
    tiny.model().save_pretrained("base")
    edit("base/generation_config.json", do_sample=False, temperature=0.6)  # transformers will not save these again
    team = save_team("base", num_agents=1, max_completion_length=8, stop=["never"])
    words = team.generate(["a b"], temperature=0)[0].answer.split()
    end = next(word for word in words if word != words[0])
    tokenizer = tiny.tokenizer()
    tokenizer.eos_token = end  # as when a base model is trained with a chat model's tokenizer
    tokenizer.save_pretrained("team/tokenizer")
    said = Team.from_pretrained("team").generate(["a b"], temperature=0)[0].answer.split()
    assert main(["export", "team", "--output", "plain"]) == 0 and "['never']" in capsys.readouterr().out
    model = AutoModelForCausalLM.from_pretrained("plain")
    written = model.generate(torch.tensor([tokenizer.encode("a b")]), max_new_tokens=8, do_sample=False)
    assert tokenizer.convert_ids_to_tokens(written[0, 2:]) == [*said, end]
    assert model.generation_config.eos_token_id == [tokenizer.eos_token_id, 0]


def test_export_says_what_it_cannot_do(tiny_folder, capsys):
    save_team(tiny_folder)
    for model, folder in (("team", "over"), (tiny_folder, "bare")):
        training.trainer(model=model, kind=DicePCTrainer, output_dir=folder, max_steps=1).train()
    for arguments, cause in (
        (["team", "--output", "new", "--agent", "agent1"], "Did you mean 'agent_1'"),
        (["team", "--output", "over"], "in use"),
        (["bare", "--output", "new"], "nothing to merge"),
    ):
        assert main(["export", *arguments]) == 2 and cause in capsys.readouterr().err
    assert main(["export", "over", "--output", "new", "--agent", "agent_0", "--precision", "bf16"]) == 0
    assert "controls are no part of it" in capsys.readouterr().out
    assert AutoModelForCausalLM.from_pretrained("new").dtype == torch.bfloat16


def test_the_command_line_gives_what_a_team_cannot_bring(tiny_folder, capsys):
    Path("kit.py").write_text('def add(a: int, b: int):\n    """Add."""\n    return a + b\n')
    save_team(tiny_folder, tools=[digest])
    edit("team/team.json", base_model="", origin=None)  # as the first release wrote a model that had no name
    assert main(["ask", "team", "a"]) == main(["ask", "team", "a", "--model", tiny_folder]) == 2
    assert re.search("--model.*--tool", capsys.readouterr().err, re.DOTALL)
    assert main(["ask", "team", "a", "--model", tiny_folder, "--tool", "kit.py:add"]) == 0
