"""`dice blame`: which of a program's agents loses the reward (docs/concepts/blame.md)."""
