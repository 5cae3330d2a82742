"""From the points of a command to episodes in a folder, by way of Ray actors.

The `runner` goes through these in order:

- `preflight` tries what the configs name, and `objections` what would mislead. A `dry_run` stops
  after those.
- `resume` finds what the folder lacks, with the `kept_defaults` of the command that began it, and
  gives old episodes the `new_columns`.
- `actors` starts Ray and its pool.
- `backlog` cuts the work into `chunk`s, each of which a `worker` runs, and shows the `progress`.
  A `benchmark` hands them out in its own way.
"""
