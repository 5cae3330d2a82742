# CommonRoad scenario files: set env.path.
defaults: [base_commonroad]
name: commonroad
