"""A whole network: a networkx graph of tensors, each made by a step."""
