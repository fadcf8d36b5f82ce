"""What runs on the machine. Needs only Python 3.10 and the SDK of its bucket.

Start at `launch`, which is one machine's life. `protocol` is what it shares with the driver.

- Talking to the driver: `link`, with `log`, `notice` and `progress`.
- Getting ready: `pulls`, `inputs`, `secrets`, `environment`.
- Running the job: `runner`, over `process` or `container` (with `docker` and `registry`).
- Saving, led by `saver`: `looks` scans the disk, `writes` makes a history of the scans,
  `wholeness` judges it by `names`, `capture` sets a whole state aside and `publisher` uploads it.
- Several nodes: `gang` carries their messages, `tally` counts each one's writes, `matching` pairs
  their saves by those counts and `gang_publisher` publishes the pairs.
"""
