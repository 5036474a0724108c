"""OpenAI's chat API, as programs in training and the clients of `dice serve` both reach it."""
