# Your own environment: set env._target_.
defaults: [base_env]
name: custom
