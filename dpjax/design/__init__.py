"""Choosing a study's parameters: `optimize`. docs/design.md explains it."""
