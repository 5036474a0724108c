# DICE-FT on MATH with the settings of the paper's table 6. docs/reference/papers.md says why they are not the defaults.
# `dice check math-qwen3-4b-paper --processes 4` prints the memory that each GPU needs.
model: Qwen/Qwen3-4B-Base

data:
  train: DigitalLearningGmbH/MATH-lighteval:default:train
  eval: HuggingFaceH4/MATH-500:test
  template: "{problem}\n\nReason step by step, and put the final answer in \\boxed{}."
reward: trl.rewards:accuracy_reward  # compares with the `solution` column

num_agents: 3
aggregation: best_of_n
paid_by: team_answer
chat: true
chat_template_kwargs: {enable_thinking: false}
max_completion_length: 2048

max_steps: 200
stop_metric: abr
target_gap: 0.1
prompts_per_step: 16
num_generations: 8
preset: paper
gradient_checkpointing: true
vllm: true  # on the trainer's own GPUs, asleep during each update
generation_batch_tokens: 262144  # without vLLM
save_steps: 20
