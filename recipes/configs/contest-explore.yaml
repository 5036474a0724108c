# Search the wide box of the design paper's section 7.4 with its method, multi-trajectory learning with residual feedback.
# dice optimize contest-explore
world: contest
world_options: {liability: 300}
model: google/flan-t5-small  # the paper's is gpt-oss-20b; null makes the contestants rational
parameters:  # the start is table 2's High_TW, since no rational player bids in the middle of this box
  entry_fee: {low: 0, high: 300, start: 40}
  reserve: {low: 0, high: 1000, start: 136.5}
  shared_prize: {low: 0, high: 300, start: 80}

method: mtl
residual: true
budget: 360  # the paper gives none; a study needs many thousands
replicas: 2
eval_runs: 8
eval_rounds: 6
