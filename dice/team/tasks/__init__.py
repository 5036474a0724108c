"""What a team can be set to do: a dataset, an environment or a program. Each only makes calls and scores them."""
