# Minimizes expected cost over a scenario tree.
defaults: [base_policy]
name: tree
kind: tree
