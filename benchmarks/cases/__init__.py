"""The cases that docs/performance.md describes. Each module lists its own in `CASES`."""
