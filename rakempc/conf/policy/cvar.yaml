# Minimizes the CVaR of scenario cost at policy.alpha.
defaults: [base_policy]
name: cvar
kind: cvar
