"""Importance sampling: a `pilot` finds where a policy fails, and `fit` aims the draws there."""
