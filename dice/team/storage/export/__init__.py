"""`dice export`: a saved team as files for transformers, PEFT and vLLM."""
