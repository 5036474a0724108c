"""Each family trains on the defaults, and its saved agents are what plain transformers and PEFT load."""

import re
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, AutoModelForSeq2SeqLM

from dice import Team, UserError
from dice.engine.local import LocalEngine
from dice.engine.model.adapters import Adapters
from dice.engine.model.rebuilding import check_rebuildable
from dice.engine.records import Request, Sampling
from dice.engine.settings import EngineSettings
from tests import tiny, training
from tests.pages import DOCS

TOKENS = {"vocab_size": len(tiny.WORDS), "eos_token_id": 0, "pad_token_id": 0, "bos_token_id": None}
DENSE = {**tiny._DECODER, **TOKENS}
SLIDING = {**DENSE, "sliding_window": 4, "layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16}
LOCAL_EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
SHARED_EXPERT = {**EXPERTS, "shared_expert_intermediate_size": 16}
ROUTED = {"n_routed_experts": 4, "n_group": 1, "topk_group": 1, "first_k_dense_replace": 1}
ROUTED |= {"num_experts_per_tok": 2, "moe_intermediate_size": 16}
LATENT = {"q_lora_rank": 8, "kv_lora_rank": 8, "qk_rope_head_dim": 8, "qk_nope_head_dim": 8, "v_head_dim": 8}
DELTA_NET = {**DENSE, "layer_types": ["linear_attention", "full_attention"], "head_dim": 32}
DELTA_NET |= {f"linear_{part}_head_dim": 8 for part in ("key", "value")}
DELTA_NET |= {"linear_num_key_heads": 2, "linear_num_value_heads": 4}
SIGLIP = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
SIGLIP |= {"image_size": 16, "patch_size": 8}
QWEN_VISION = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": 32}
MROPE = {"rope_parameters": {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1]}}
SMALL = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "initializer_range": 0.15, **TOKENS}


def wrapped(text, vision, **more):
    return {"text_config": text, "vision_config": vision, **more}


FAMILIES = {
    "Llama 2 and 3, SmolLM2": ("llama", DENSE),
    "Llama 4": ("llama4_text", {**DENSE, **LOCAL_EXPERTS, "intermediate_size_mlp": 16}),
    "Qwen2, Qwen2.5": ("qwen2", DENSE),
    "Qwen2.5-VL": ("qwen2_5_vl", wrapped({**DENSE, **MROPE}, QWEN_VISION)),
    "Qwen3": ("qwen3", DENSE),
    "Qwen3-MoE": ("qwen3_moe", {**DENSE, **EXPERTS}),
    "Qwen3-Next": ("qwen3_next", {**DELTA_NET, **SHARED_EXPERT}),
    "Qwen3-VL": ("qwen3_vl", wrapped({**DENSE, **MROPE}, {**QWEN_VISION, "deepstack_visual_indexes": []})),
    "Qwen3.5": ("qwen3_5", wrapped(DELTA_NET, QWEN_VISION)),
    "Gemma 2": ("gemma2", SLIDING),
    "Gemma 3, 270M and 1B": ("gemma3_text", SLIDING),
    "Gemma 3, 4B and up": ("gemma3", wrapped(SLIDING, SIGLIP, mm_tokens_per_image=4)),
    "Gemma 4": ("gemma4_text", {**SLIDING, "vocab_size_per_layer_input": 24, "hidden_size_per_layer_input": 8}),
    "Phi-3, Phi-4": ("phi3", DENSE),
    "Mistral": ("mistral", {**DENSE, "sliding_window": None}),
    "Mistral Small 3.1": (
        "mistral3",
        wrapped({**DENSE, "model_type": "mistral"}, {**SIGLIP, "model_type": "pixtral", "head_dim": 8}),
    ),
    "Mixtral": ("mixtral", {**DENSE, **LOCAL_EXPERTS}),
    "gpt-oss": ("gpt_oss", {**SLIDING, **LOCAL_EXPERTS}),
    "DeepSeek-V3": ("deepseek_v3", {**DENSE, **ROUTED, **LATENT, "num_key_value_heads": 4}),
    "GLM-4.5": ("glm4_moe", {**DENSE, **ROUTED}),
    "SmolLM3": ("smollm3", {**DENSE, "no_rope_layer_interval": 2}),
    "OLMo 2": ("olmo2", DENSE),
    "OLMo 3": ("olmo3", SLIDING),
    "Granite 3": ("granite", {**DENSE, "logits_scaling": 3.0}),
    "Command R": ("cohere", DENSE),
    "LFM2": ("lfm2", {**DENSE, "layer_types": ["conv", "full_attention"]}),
    "Mamba": ("mamba", {**TOKENS, "hidden_size": 32, "state_size": 4, "num_hidden_layers": 2}),
    "Pythia": ("gpt_neox", {**SMALL, "intermediate_size": 48}),
    "GPT-2": ("gpt2", {**tiny.ARCHITECTURES["gpt2"][1], **TOKENS}),
    "T5, Flan-T5": ("t5", {**tiny.ARCHITECTURES["t5"][1], **TOKENS}),
}
OTHER_TARGETS = {  # of the default adapter, where they are not q_proj and v_proj
    "qwen3_next": {"in_proj_qkvz", "q_proj", "v_proj"},
    "qwen3_5": {"in_proj_qkv", "q_proj", "v_proj"},
    "phi3": {"qkv_proj"},
    "deepseek_v3": {"kv_b_proj", "q_b_proj"},
    "lfm2": {"in_proj", "q_proj", "v_proj"},
    "mamba": {"in_proj"},
    "gpt_neox": {"query_key_value"},
    "gpt2": {"c_attn"},
    "t5": {"q", "v"},
}
SEVEN = [f"{part}_proj" for part in ("q", "k", "v", "o", "gate", "up", "down")]
FORBIDDEN = re.compile(r"vis(ion|ual)|projector|\.experts|router|gate\.lora")


def build(family):
    kind, settings = FAMILIES[family]
    config = AutoConfig.for_model(kind, **settings)
    loader = AutoModelForImageTextToText if "vision_config" in settings else AutoModelForCausalLM
    torch.manual_seed(0)
    return (AutoModelForSeq2SeqLM if config.is_encoder_decoder else loader).from_config(config).eval()


def varied(completion_ids, **_):
    return [float(sum(ids) % 5) for ids in completion_ids]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_trains_saves_and_reloads_on_the_defaults(family):
    model = build(family)
    model.save_pretrained("base")
    tiny.tokenizer().save_pretrained("base")
    small = {"max_steps": 1, "prompts_per_step": 2, "num_minibatches": 1, "stability_steps": None}
    small |= {"kl_budget": None, "max_completion_length": 2}
    with patch("dice.trainers.base.write_report"):  # it takes longer than the training
        training.trainer(varied, model="base", peft_config=None, learning_rate=3e-3, **small).train()

    engine = Team.from_pretrained("out", precision="fp32").engine
    sampling = Sampling(max_tokens=5, min_tokens=5)
    asked = [("a b c d e", "agent_0"), ("f", "agent_1"), ("g h", None), ("i j k", "agent_1")]
    made = [c for [c] in engine.generate([Request(prompt, agent, sampling) for prompt, agent in asked])]

    # AutoModelForCausalLM loads some wrappers without their towers, and the adapters' paths follow it.
    loader = type(model) if type(model) is type(engine.network.model) else AutoModelForCausalLM
    plain = PeftModel.from_pretrained(loader.from_pretrained("base"), "out/agents/agent_1").eval()
    with torch.no_grad():
        adapted, bare = ([logprobs(m, c) for c in made] for m in (plain, model))
    scored = engine.score(made).scores.logprobs.split(5)
    for row, expected in ((1, adapted), (2, bare), (3, adapted)):
        assert torch.allclose(scored[row], expected[row], atol=2e-4)
        assert torch.allclose(torch.tensor(made[row].logprobs), expected[row], atol=2e-4)
    assert not torch.allclose(adapted[1], bare[1], atol=1e-3), "training changed nothing"

    weights = load_file("out/agents/agent_1/adapter_model.safetensors")
    assert not any(map(FORBIDDEN.search, weights)) and all(weight.any() for weight in weights.values())
    assert {key.split(".")[-3] for key in weights} == OTHER_TARGETS.get(FAMILIES[family][0], {"q_proj", "v_proj"})


def logprobs(model, completion):
    _, prompt, tokens = completion.span
    return tiny.stock_logits(model, prompt, tokens).log_softmax(-1)[range(len(tokens)), tokens]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_loaded_model_in_16_bits_is_not_taken_for_a_changed_one(family):
    model = build(family).bfloat16()
    check_rebuildable(model)
    model.get_input_embeddings().weight = torch.nn.Parameter(torch.zeros(3, 3))
    with pytest.raises(UserError, match="differ from its config"):
        check_rebuildable(model)


def test_the_docs_list_exactly_these_families():
    listed = (DOCS / "guides/models.md").read_text(encoding="utf-8").split("## Tested families")[1].split("\n\n")[2]
    assert re.findall(r"`(\w+)`", listed) == sorted(kind for kind, _ in FAMILIES.values())


@pytest.mark.parametrize(
    ("family", "targets"),
    [
        *(
            (family, "all-linear")
            for family in ("Qwen3-Next", "Llama 4", "DeepSeek-V3", "Mistral Small 3.1", "Mamba", "Mixtral")
        ),
        *((family, SEVEN) for family in ("Qwen3-MoE", "GLM-4.5", "Gemma 3, 4B and up")),
        ("Qwen3-MoE", r".*\.(q|down)_proj"),
    ],
)
def test_broad_targets_keep_off_towers_routers_and_experts(family, targets, tmp_path):
    engine = tiny.engine(build(family), tiny.lora(target_modules=targets))
    assert not any(map(FORBIDDEN.search, engine.network.adapters.parameters["two"]))
    made = [c for [c] in engine.generate([Request("a b c", name, Sampling(3)) for name in ("one", "two")])]
    plain = tiny.stock(build(family), engine, "two", tmp_path)
    assert len([w for w in plain.parameters() if w.requires_grad]) == len(engine.network.adapters.parameters["two"])
    assert torch.allclose(torch.tensor(made[1].logprobs), logprobs(plain, made[1]), atol=2e-4)


def test_a_long_list_of_targets_is_not_saved_as_names_that_mean_the_experts(tmp_path):
    settings = {**DENSE, **SHARED_EXPERT, "num_hidden_layers": 4}
    make = lambda: AutoModelForCausalLM.from_config(AutoConfig.for_model("qwen2_moe", **settings))  # noqa: E731
    paths = [path for path, layer in make().named_modules() if path.endswith("_proj")]
    adapters = Adapters(make())
    adapters.add("one", LoraConfig(target_modules=paths))
    adapters.save("one", tmp_path)
    assert (
        len(paths) > 20 and not PeftModel.from_pretrained(make(), tmp_path).peft_config["default"].target_parameters
    )


def test_targets_that_leave_nothing_are_refused():
    with pytest.raises(UserError, match="routed experts"):
        tiny.engine(build("Qwen3-MoE"), tiny.lora(target_modules=["gate", "up_proj"]))


@pytest.mark.parametrize("family", ["Qwen3.5", "Gemma 3, 4B and up"])
def test_an_adapter_from_a_whole_wrapper_loads_for_its_text(family):
    """TRL trains the wrapper, towers and all, where we may load only its language model."""
    build(family).save_pretrained("base")
    plain = get_peft_model(build(family), tiny.lora()).eval()
    plain.save_pretrained("adapter")
    engine = LocalEngine("base", tiny.tokenizer(), EngineSettings(precision="fp32"), "cpu")
    engine.add_adapter("one", Path("adapter"))
    [[made]] = engine.generate([Request("a b c", "one", Sampling(3))])
    assert torch.allclose(torch.tensor(made.logprobs), logprobs(plain, made), atol=2e-4)
