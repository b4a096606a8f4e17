"""Run each as `python -m benchmarks.NAME` from the checkout. With --write, it updates its tables in docs/."""
