"""Accelerate trainers, each beside its config, and the types that their hooks receive."""

from dice._lazy import lazy_exports

_HOMES = {
    "AdapterConfig": ".adapter_config",
    "AdapterTrainer": ".adapter_trainer",
    "CISPOTrainer": ".cispo",
    "DAPOTrainer": ".dapo",
    "DiceFTConfig": ".dice_ft_config",
    "DiceFTTrainer": ".dice_ft",
    "DicePCConfig": ".dice_pc_config",
    "DicePCTrainer": ".dice_pc",
    "DistillTrainer": ".distill",
    "Episode": "..team.episode",
    "GSPOTrainer": ".gspo",
    "Plan": ".base",
    "SFTConfig": ".sft_config",
    "SFTTrainer": ".sft",
    "Values": ".components.critics",
    **dict.fromkeys(["Batch", "Decisions"], ".components.batch"),
    **dict.fromkeys(["CISPOConfig", "DAPOConfig", "GRPOConfig", "GSPOConfig", "PPOConfig"], ".baseline_configs"),
    "DistillConfig": ".baseline_configs",
    **dict.fromkeys(["GRPOTrainer", "PPOTrainer"], ".baselines"),
}
__all__ = sorted(_HOMES)
__getattr__ = lazy_exports(__name__, _HOMES)
