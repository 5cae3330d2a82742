defaults:
  - base_config
  - env: cut_in
  - policy: tree
  - tree: default
  - solver: realtime
  - cluster: default
  - sampling: plain
  - _self_
  - experiment: null
