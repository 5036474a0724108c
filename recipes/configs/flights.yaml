# Two agents that cannot use their tool learn it from a teacher, which is a script here.
model: HuggingFaceTB/SmolLM2-135M-Instruct
method: sft
program: ../data/flights.py:answer
teacher: ../data/flights.py:teacher  # or a hosted model: {url: "https://api.openai.com/v1", model: gpt-4o-mini}
agents:
  - {name: clerk, match: {system: You look up}}
  - {name: writer, match: {system: You answer}}

data:
  train: ../data/flights_train.csv
  eval: ../data/flights_eval.csv

max_steps: 38  # one pass over the rows
prompts_per_step: 4
learning_rate: 2e-3
