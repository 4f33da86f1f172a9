"""Mutation fuzzing of the parsers that this project wrote. `engine` says how a target is added."""
