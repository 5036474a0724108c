"""`dice blame`: which of a program's agents loses the reward (docs/guides/blame.md)."""
