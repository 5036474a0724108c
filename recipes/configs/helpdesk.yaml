# Three agents run a help desk with a search tool and a checker, and one of them fails.
model: HuggingFaceTB/SmolLM2-135M-Instruct
program: ../data/helpdesk.py:answer  # it searches ../data/helpdesk_articles.txt
agents:
  - {name: searcher, match: {system: You search}}
  - {name: writer, match: {system: You answer}}
  - {name: checker, match: {system: You check}}

data:
  train: ../data/helpdesk_train.csv
  eval: ../data/helpdesk_eval.csv

max_steps: 16
prompts_per_step: 4
num_generations: 8
learning_rate: 1e-3
