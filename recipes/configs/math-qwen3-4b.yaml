# The paper's scale: three Qwen3-4B executors on MATH. It needs GPUs, vLLM and the `math` extra.
# `dice check math-qwen3-4b --processes 4` prints the memory that each GPU needs.
model: Qwen/Qwen3-4B

data:
  train: DigitalLearningGmbH/MATH-lighteval:default:train
  eval: HuggingFaceH4/MATH-500:test
  template: "{problem}\n\nReason step by step, and put the final answer in \\boxed{}."
reward: trl.rewards:accuracy_reward  # compares with the `solution` column

num_agents: 3
aggregation: best_of_n
chat: true
chat_template_kwargs: {enable_thinking: false}
max_completion_length: 2048

max_steps: 200
prompts_per_step: 16
num_generations: 8
learning_rate: 1e-5
gradient_checkpointing: true
vllm: true  # on the trainer's own GPUs, asleep during each update
generation_batch_tokens: 262144  # without vLLM
save_steps: 20
