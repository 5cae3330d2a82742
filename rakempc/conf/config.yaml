defaults:
  - base_config
  - env: cut_in
  - policy: tree
  - tree: default
  - solver: realtime
  - cluster: default
  - _self_
  - experiment: null
