# The globals that wrk.lua shares with wrk and wrk.py, for Selene.
base: lua51
globals:
  wrk: { any: true }
  connections: { property: read-only }
  repeats: { property: read-only }
  init: { property: full-write }
  request: { property: full-write }
  done: { property: full-write }
