# Train any DICE row of the paper's maths, logic and planning tables. It needs GPUs; docs/guides/benchmarks.md has each row.
# dice train paper-reasoning
model: Qwen/Qwen3-4B-Base
method: dice-pc  # or method=dice-ft. Another method leaves out the keys here that it lacks
preset: paper
controls:
  gate: true  # Local-Global, section 6.3.3. The paper lists no intents, so these are ours
  actions:
    - instruction: Work forward from what is given, one step at a time.
    - instruction: Write a short plan first, and then carry it out.
    - instruction: Find an answer, and then check it against every condition.

benchmark: math500
benchmark_options: {sample_size: 3200}  # problems to generate where data.train is null
data:
  train: DigitalLearningGmbH/MATH-lighteval:default:train
  eval: HuggingFaceH4/MATH-500

num_agents: 3
aggregation: best_of_n  # the paper has majority_vote for planning
paid_by: team_answer
max_completion_length: 2048
max_tool_calls: 30  # only two-stage TravelPlanner has tools

max_steps: 200
stop_metric: abr
target_gap: 0.1
prompts_per_step: 16
num_generations: 8
gradient_checkpointing: true
vllm: true  # on the trainer's own GPUs, asleep during each update. DICE-PC samples for itself
generation_batch_tokens: 262144  # without vLLM
save_steps: 20
