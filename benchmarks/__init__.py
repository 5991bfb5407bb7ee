"""Studies of accuracy and speed. Run each with `python -m benchmarks.<name>`."""
