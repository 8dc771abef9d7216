"""The layer that decides: which strategy to use, when to change it, and when to accept an answer.

Start with `strategy.py`, which holds the decisions, and `solver.py`, which carries them out.
"""
