# Your own policy: set policy._target_.
defaults: [base_policy]
name: custom
