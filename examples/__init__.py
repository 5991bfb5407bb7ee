"""Worked examples. Run each with `python -m examples.<name>`; figures go to `output/`."""
