"""Choosing from a list. The policy is the softmax of the options' log-likelihoods, and one pick is one decision."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from dice.engine.decoding.sampling import Sampler, uniforms
from dice.engine.decoding.text import Codec
from dice.engine.model.network import FlatIndex, HostRows, Network
from dice.engine.records import Completion, Request, Span, Tokens
from dice.engine.scoring.scores import Loss, entropy_of, score

_IMPOSSIBLE = -1e9  # pads short lists; finite, so that 0 × log 0 stays 0


class Menu(NamedTuple):
    """The options that one adapter has after one prompt."""

    prompt: Span
    options: tuple[Tokens, ...]
    temperature: float

    @classmethod
    def of(cls, completion: Completion) -> "Menu":
        return cls(completion.span._replace(tokens=()), completion.options, completion.temperature)


Likelihoods = dict[Menu, Tensor]


def _spans(menus: Sequence[Menu]) -> list[Span]:
    """No state depends on an option's last token. Without it, options of one token are all the same span."""
    return [menu.prompt._replace(tokens=(*option[:-1], 0)) for menu in menus for option in menu.options]


def _likelihoods(network: Network, menus: Sequence[Menu], states: Tensor | HostRows) -> Tensor:
    """[menus, options], from the states of the menus' spans."""
    options = [option for menu in menus for option in menu.options]
    tokens = network.tensor([token for option in options for token in option])
    if isinstance(states, HostRows):
        parts = network.head_budget.run_slices(
            len(tokens), lambda at: network.head.logprobs(states[at], tokens[at])
        )
        logprobs = torch.cat(parts)
    else:
        logprobs = network.head.logprobs(states, tokens)
    totals = pad_sequence(list(logprobs.split([len(option) for option in options])), batch_first=True).sum(1)
    return pad_sequence(list(totals.split([len(menu.options) for menu in menus])), True, _IMPOSSIBLE)


def _policy(menus: Sequence[Menu], likelihoods: Tensor) -> Tensor:
    temperature = likelihoods.new_tensor([menu.temperature for menu in menus])
    return (likelihoods / temperature[:, None]).log_softmax(-1)


def menu_of(request: Request, codec: Codec) -> Menu:
    prompt = Span(request.adapter, codec.prompt_of(request), ())
    options = codec.encode_choices(request.prompt, request.choices or ())
    codec.check_room(prompt.prompt, options)
    return Menu(prompt, options, request.sampling.scoring_temperature)


def menu_after(thought: Completion, request: Request, codec: Codec) -> Menu:
    prompt = Span(request.adapter, thought.span.prompt + thought.span.tokens, ())
    options = codec.encode_options(request.choices or (), continues_text=False)
    codec.check_room(prompt.prompt, options)
    return Menu(prompt, options, request.sampling.scoring_temperature)


class Draw(NamedTuple):
    """One sample of a request, and what it picks from."""

    request: Request
    sample: int
    menu: Menu


def choose(
    network: Network, draws: Sequence[Draw], seen: Likelihoods | None
) -> tuple[list[Completion], dict[Menu, int]]:
    """The picks, and for each menu the token that the model would rather write. Likelihoods are added to `seen`."""
    menus, rows = list[Menu](), []
    for draw in draws:  # the samples of a request share a row, unless each has a thought of its own
        if not (draw.sample and menus[-1:] == [draw.menu]):
            menus.append(draw.menu)
        rows.append(len(menus) - 1)
    states = network.states(_spans(menus))
    likelihoods = _likelihoods(network, menus, states)
    if seen is not None:
        seen |= {menu: row[: len(menu.options)] for menu, row in zip(menus, likelihoods, strict=True)}
    noise = np.concatenate([uniforms(draw.request.seed, draw.sample, 1) for draw in draws])
    sampler = Sampler([draw.request.sampling for draw in draws], noise, network.device)
    picks, logprobs = sampler.draw(likelihoods[rows])
    made = [
        Completion(
            text=(request.choices or ())[pick],
            span=menu.prompt._replace(tokens=menu.options[pick]),
            logprobs=(logprob,),
            finish_reason="stop",
            prompt_tokens=len(menu.prompt.prompt),
            completion_tokens=len(menu.options[pick]),
            temperature=menu.temperature,
            options=menu.options,
        )
        for (request, _, menu), pick, logprob in zip(draws, picks.tolist(), logprobs.tolist(), strict=True)
    ]
    first = _after_prompts(menus, states)
    likeliest = network.head_budget.run_slices(len(menus), lambda at: network.head.linear(first[at]).argmax(-1))
    return made, dict(zip(menus, torch.cat(likeliest).tolist(), strict=True))


def _after_prompts(menus: Sequence[Menu], states: HostRows) -> HostRows:
    """Of the states of the menus' spans, one per menu: that after its prompt."""
    sizes = torch.tensor([sum(map(len, menu.options)) for menu in menus])
    return HostRows(states.table, states.places[sizes.cumsum(0) - sizes], states.device)


class ChoiceScorer:
    """Scores and gradients for picks; the counterpart of `TokenScorer`. A site is a distinct menu."""

    def __init__(self, network: Network, completions: Sequence[Completion], seen: Likelihoods):
        self.network, self.completions, self.seen = network, completions, seen
        self.site = {menu: i for i, menu in enumerate(dict.fromkeys(map(Menu.of, completions)))}
        self.menus = list(self.site)
        self.sites = torch.tensor([self.site[Menu.of(completion)] for completion in completions])
        self.reference_states = network.states(list(map(network.on_reference, _spans(self.menus))))
        self.reference = _policy(self.menus, _likelihoods(network, self.menus, self.reference_states))

    def hidden_states_at(self, decisions: Tensor) -> tuple[Tensor, Tensor]:
        embeddings = self.network.head.embeddings
        picked = [self.completions[decision].span.tokens for decision in decisions.tolist()]
        means = {tokens: embeddings[list(tokens)].mean(0) for tokens in set(picked)}
        return self._base_states[self.sites[decisions]], torch.stack([means[tokens] for tokens in picked])

    @cached_property
    def _base_states(self) -> HostRows:
        """One per menu: the state after its prompt."""
        states = self.reference_states
        if self.network.references:
            states = self.network.states([span.on_base_model() for span in _spans(self.menus)])
        return _after_prompts(self.menus, states)

    @torch.no_grad()
    def measure(self) -> Tensor:
        if all(menu in self.seen for menu in self.menus):
            likelihoods = pad_sequence([self.seen[menu] for menu in self.menus], True, _IMPOSSIBLE)
        else:
            likelihoods = _likelihoods(self.network, self.menus, self.network.states(_spans(self.menus)))
        policy = _policy(self.menus, likelihoods)
        taken = self.sites.to(self.network.device), self._picks(self.completions)
        reference = self.reference[taken], entropy_of(self.reference)[self.sites]
        return torch.stack([*score(policy, self.reference, *taken), *reference])

    def backward(self, chosen: Sequence[tuple[Completion, range]], loss: Loss) -> None:
        picks: dict[Menu, list[tuple[Completion, range]]] = {}
        for pair in chosen:
            picks.setdefault(Menu.of(pair[0]), []).append(pair)

        def micro_batch(menus: Sequence[Menu]) -> None:
            network, spans = self.network, _spans(menus)
            distinct = FlatIndex(spans, lambda span: len(span.tokens))
            states = network.runner.states(distinct.keys)[network.tensor(distinct.places(spans))]
            policy = _policy(menus, _likelihoods(network, menus, states))
            reference = self.reference[[self.site[menu] for menu in menus], : policy.shape[1]]
            rows = network.tensor([row for row, menu in enumerate(menus) for _ in picks[menu]])
            completions, positions = zip(*(pair for menu in menus for pair in picks[menu]), strict=True)
            scores = score(policy, reference, rows, self._picks(completions))
            network.accumulate(loss(network.tensor([position[0] for position in positions]), scores))

        def size(menu: Menu) -> tuple[Span, int]:
            if not self.network.budget.pads:
                return menu.prompt, sum(map(len, menu.options))
            # Each option is a padded row, which may hold the prompt too.
            rows, prompt = len(set(_spans([menu]))), len(menu.prompt.prompt)
            copies = 0 if self.network.runner.shares_prompts else rows - 1
            return menu.prompt, rows * max(map(len, menu.options)) + copies * prompt

        # Menus that begin alike share a micro-batch, and there their tokens.
        ordered = sorted(picks, key=lambda menu: (menu.prompt.adapter or "", menu.prompt.prompt))
        self.network.budget.run(ordered, size, micro_batch)

    def _picks(self, completions: Sequence[Completion]) -> Tensor:
        return self.network.tensor([c.options.index(c.span.tokens) for c in completions])
