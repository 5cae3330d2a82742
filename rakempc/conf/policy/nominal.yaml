# Plans for the likeliest future only.
defaults: [base_policy]
name: nominal
kind: nominal
