"""A model of Qwen3's shapes with random weights, and questions for it, so that a check needs no network."""

import json
import random
from itertools import islice, product
from pathlib import Path
from string import ascii_lowercase

import torch
from conversations import QUESTIONS_NEEDED
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

_SIZES = ("vocab_size", "hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads")
SHAPES = {
    "random-4b": (151936, 2560, 9728, 36, 32),
    "random-0.6b": (151936, 1024, 3072, 28, 16),
    "random-tiny": (512, 64, 128, 2, 2),
}
_MARKS = ["<end>", "<unk>", "system", "user", "assistant"]
_TEMPLATE = (
    "{% for m in messages %}{{ m.role }} {{ m.content }} <end> {% endfor %}"
    "{% if add_generation_prompt %}assistant{% endif %}"
)
_QUESTION_TOKENS = 60  # about as in GSM8K


def save_random_qwen(name: str, folder: Path) -> tuple[Path, Path]:
    """Returns the model's folder, and a file of questions.

    A token is a word that ends in 0 or 1, and every answer is 1. So about half of the random replies are right.
    """
    sizes = dict(zip(_SIZES, SHAPES[name], strict=True))
    stems = islice(product(ascii_lowercase, repeat=4), sizes["vocab_size"] - len(_MARKS))
    words = ["".join(stem) + str(place % 2) for place, stem in enumerate(stems)]
    core = Tokenizer(models.WordLevel({word: i for i, word in enumerate([*_MARKS, *words])}, unk_token="<unk>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer = PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token="<end>", pad_token="<end>", chat_template=_TEMPLATE
    )

    heads = {"num_key_value_heads": min(8, sizes["num_attention_heads"]), "head_dim": 128}
    config = AutoConfig.for_model(
        "qwen3", eos_token_id=0, tie_word_embeddings=True, max_position_embeddings=8192, **sizes, **heads
    )
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).save_pretrained(folder / name)
    tokenizer.save_pretrained(folder / name)

    draw, data = random.Random(0), folder / "questions.jsonl"
    questions = (" ".join(draw.choices(words, k=_QUESTION_TOKENS)) for _ in range(QUESTIONS_NEEDED))
    data.write_text("".join(json.dumps({"question": text, "answer": "1"}) + "\n" for text in questions))
    return folder / name, data
