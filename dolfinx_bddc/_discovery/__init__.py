"""All that is inferred from live objects, stack frames and option prefixes. It never factors.

`forms.py` yields the form of a matrix, checked against it, and `roles.py` what is expected of the
preconditioner. Nothing is patched to learn either.
"""
