"""Certifying a move: whether a team is within a margin of its teacher, and which agents can move if not."""
