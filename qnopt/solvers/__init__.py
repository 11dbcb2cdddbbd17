"""The factories: each joins a model and a step control into ``init`` and ``update``."""
