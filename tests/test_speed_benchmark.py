"""The speed benchmark gives DICE and TRL the same conversations, and counts their tokens rightly."""

import asyncio
import random
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoTokenizer

from scripts.benchmarks.conversations import QUESTIONS_NEEDED, WORKLOADS, DicePlayer, TRLPlayer, tree_size

TEXTS = [f"Question {number}?" for number in range(QUESTIONS_NEEDED)]
REPLIES = ["one<|im_end|>", "two words", "three<|im_end|>", "four words"]  # some end, and some run into the limit


@pytest.fixture(scope="module")
def tokenizer():
    return AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")


def test_the_size_of_a_tree_is_its_number_of_distinct_prefixes():
    draw = random.Random(0)
    sequences = [draw.choices(range(3), k=draw.randrange(6)) for _ in range(40)]
    prefixes = {tuple(sequence[: end + 1]) for sequence in sequences for end in range(len(sequence))}
    assert tree_size(sequences) == len(prefixes)


@pytest.mark.parametrize("case", WORKLOADS)
def test_trls_masked_sequences_are_the_chats_of_the_program(case, tokenizer):
    workload = WORKLOADS[case](TEXTS, 2)
    for_dice, for_trl = iter(REPLIES), iter(REPLIES)

    async def create(**_):
        message = SimpleNamespace(content=next(for_dice).removesuffix("<|im_end|>"))
        return SimpleNamespace(
            choices=[SimpleNamespace(message=message)], usage=SimpleNamespace(completion_tokens=2)
        )

    def generate(input_ids, **_):
        return torch.cat([input_ids, torch.tensor([tokenizer.encode(next(for_trl))])], 1)

    ours, theirs = DicePlayer(workload, tokenizer, 2), TRLPlayer(workload, tokenizer, 2)
    client = SimpleNamespace(chat=SimpleNamespace(completions=SimpleNamespace(create=create)))
    reward = asyncio.run(ours.play("Why?", client))
    trainer = SimpleNamespace(model=SimpleNamespace(generate=generate, device="cpu"), use_vllm=False)
    batch = theirs.roll_out([row["prompt"] for row in theirs.rows(["Why?"])], trainer)

    agents = len(workload.systems)
    assert theirs.reward(**batch) == [reward] * agents
    for index, (_, chat) in enumerate(ours.views):
        prompt, completion, mask = (batch[key][index] for key in ("prompt_ids", "completion_ids", "env_mask"))
        said = REPLIES[index::agents][:2]
        before_last_reply = tokenizer.apply_chat_template(chat[:-1], add_generation_prompt=True, tokenize=False)
        assert tokenizer.decode(prompt + completion) == before_last_reply + said[-1]
        trained = [token for token, is_trained in zip(completion, mask, strict=True) if is_trained]
        assert tokenizer.decode(trained) == "".join(said)
