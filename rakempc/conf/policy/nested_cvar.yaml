# Minimizes the CVaR at each fork of a comb, at policy.alpha.
defaults: [base_policy]
name: nested_cvar
kind: nested_cvar
