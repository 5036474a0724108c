# Score the six contests of the design paper's table 2, and plot entry and effort against ability, as in its figure 9.
# dice optimize contest-lab
world: contest
model: google/flan-t5-small  # the paper's is gpt-oss-20b; null makes the contestants rational

designs:
  - {entry_fee: 40, reserve: 136.5, shared_prize: 80}    # High_TW
  - {entry_fee: 10.5, reserve: 30.5, shared_prize: 50.5} # Medium_TW
  - {entry_fee: 2, reserve: 35.5, shared_prize: 10}      # Low_W
  - {entry_fee: 2, reserve: 4.5, shared_prize: 42}       # Low_T
  - {entry_fee: 0, reserve: 36.5, shared_prize: 0}       # Zero_W
  - {entry_fee: 0, reserve: 0, shared_prize: 0}          # Zero_T
eval_runs: 8
eval_rounds: 3  # 24 contests for each design, as in the laboratory
