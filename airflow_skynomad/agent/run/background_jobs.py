"""This module makes bash report failed background jobs, whose exit codes a bare `wait` drops.

After each `&`, the script records the job's process ID and the position of that `&`. A function
that replaces `wait` collects those jobs' exit codes, and then waits as the script meant to.
"""

from __future__ import annotations

import itertools
import re
import signal
from collections.abc import Callable

NOTE_END = "$BASH_SUBSHELL; } 2>/dev/null;"
_MOST_MARKED = 200
_AMPERSAND = re.compile(r"(?<![&|<>;\\])&(?![&>])")
_KILLS = re.compile(r"\bp?kill\b[^\n;&|]*(-9|KILL|-s +9)\b")
_ASKED_TO_END = (signal.SIGHUP, signal.SIGINT, signal.SIGPIPE, signal.SIGTERM)

# `__sky_collect` reports the jobs that have ended, except one with the exit code that it is given.
# Bash remembers only the last stage of a pipeline that has ended, so `wait -n` (from 5.1) takes
# each as it ends. Process 1 is nobody's child: a wait for it gives 127, unless a signal came first.
FUNCTIONS = r"""
__sky_jobs=()
__sky_ended() {
  local job=${__sky_jobs[$1]-}
  builtin unset "__sky_jobs[$1]"
  [[ $2 == 0 || ${job#*:} != "$BASH_SUBSHELL" ]] || __sky_send background "${job%:*}" "$2"
}
__sky_collect() {
  ((${#__sky_jobs[@]})) || return 0
  local pid code seen=${1:-0} running=$(builtin jobs -rl) error=$__sky_pipe-$BASH_SUBSHELL
  for pid in "${!__sky_jobs[@]}"; do
    if [[ $running == *" $pid "* ]] || builtin kill -0 "$pid" 2>/dev/null; then continue; fi
    code=0
    builtin wait "$pid" 2>|"$error" || code=$?
    if ((code == 127)) && [[ -s $error ]]; then code=0; fi
    if ((code == seen)); then code=0 seen=0; fi
    __sky_ended "$pid" "$code"
  done
}
__sky_wait_for_all() {
  local __sky_pid __sky_code=0
  while ((${#__sky_jobs[@]} && BASH_VERSINFO[0] * 100 + BASH_VERSINFO[1] >= 501)); do
    __sky_code=0
    builtin wait -n -p __sky_pid "${!__sky_jobs[@]}" 2>/dev/null || __sky_code=$?
    [[ ${__sky_pid-} ]] || ((__sky_code <= 128)) || return "$__sky_code"
    [[ ${__sky_pid-} ]] || break
    __sky_ended "$__sky_pid" "$__sky_code"
  done
  builtin wait "${!__sky_jobs[@]}" 1 2>/dev/null || __sky_code=$?
  ((__sky_code <= 128)) || return "$__sky_code"
  __sky_collect
  builtin wait
}
__sky_wait_for_some() {
  local __sky_code=0
  builtin wait "$@" || __sky_code=$?
  if [[ $1 != -* && ${!#} =~ ^[1-9][0-9]*$ ]]; then
    __sky_ended "${!#}" 0
    __sky_collect
  else
    __sky_collect "$__sky_code"
  fi
  return "$__sky_code"
}
wait() {
  { if local -; then builtin set +x; fi; } 2>/dev/null
  if (($#)); then __sky_wait_for_some "$@"; else __sky_wait_for_all; fi || return
}
"""


def marked(script: str, parses: Callable[[str], bool]) -> str:
    """Return the script with code after each background `&` that records the job's process ID."""
    found = [each.end() for each in itertools.islice(_AMPERSAND.finditer(script), _MOST_MARKED)]
    # `& ;` is a syntax error only if the `&` starts a job, and not in quotes, comments or sums.
    ends = [end for end in found if not parses(f"{script[:end]} ; {script[end:]}")]
    result = script
    for end in reversed(ends):
        note = f" {{ __sky_jobs[$!]={end}:{NOTE_END} "
        result = result[:end] + note + result[end:]
    return result if not ends or parses(result) else script


def describe(script: str, end: int) -> tuple[int, str]:
    """Return the line number and the text of the background job whose `&` ends at offset `end`."""
    before = script[: end - 1]
    text = before.replace("\\\n", " ").rpartition("\n")[2]
    return before.count("\n") + 1, _AMPERSAND.split(text)[-1].strip()


def was_ended(script: str, code: int) -> bool:
    """Return whether an exit code means that a job, such as a server, was stopped on purpose."""
    number = code - 128
    return number in _ASKED_TO_END or (number == signal.SIGKILL and bool(_KILLS.search(script)))
