"""Many live pipelines through their steps together, with the same results as alone."""
