# Four small agents each fill one field of a form for one score, and replays tell who earned it.
model: google/flan-t5-small
program: ../data/fields.py:fill
reward: ../data/fields.py:share_right
agents: [{name: plural}, {name: letter}, {name: larger}, {name: mood}]
recombined_credit: true

data:
  train: ../data/fields_train.csv
  eval: ../data/fields_eval.csv
  template: "{word}; {animals}; {review}"
  answer: answer

max_completion_length: 4

max_steps: 20
prompts_per_step: 4
num_generations: 8
learning_rate: 1e-3
