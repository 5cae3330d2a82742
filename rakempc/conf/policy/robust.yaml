# Makes one plan for all futures.
defaults: [base_policy]
name: robust
kind: robust
