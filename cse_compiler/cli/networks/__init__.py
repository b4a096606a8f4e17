"""The verbs under --model. Each has a module with `main`, whose parameters are the flags that it takes."""
