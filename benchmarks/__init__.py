"""Speed and robustness benchmarks. Run each from the checkout as `python -m benchmarks.NAME`."""
