"""The optional study of a coarse ocean model, after Ross et al., JAMES 15 (2023) e2022MS003258."""
