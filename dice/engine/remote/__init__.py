"""Models behind a server: any OpenAI-compatible service, and vLLM as the sampler of a run."""
