"""This module instruments a bash script, so that it reports hidden failures and exported variables.

`pipefail` and `errexit` would change which lines run: `yes | x && next` would skip `next`. So the
script keeps bash's usual rules, and DEBUG and ERR traps observe it. We add no trap on a signal or
on `EXIT`, because that can make bash handle SIGTERM. A shell that handles it is trusted to pass it
on, and a background job that such a shell has only just started can miss it. If the script sets an
`EXIT` trap of its own, `shell_exit` amends it.
"""

from __future__ import annotations

import re
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

from airflow_skynomad.agent.run import background_jobs, shell_exit

_MOST_SPLITS_TRIED = 200
_PROBE = "if :\nthen :; fi"
"""This snippet is valid syntax only where a command may start."""
_END = 'builtin exit "$?"'
_UNTRAP = "trap - DEBUG ERR"
_MUST_BE_LEFT = re.compile(
    r"\$\{?(\?|_\b)|PIPESTATUS|(\A|&&|\|\|)\s*((if|for|while|until|case)\b|[{(!])"
)
"""This matches a command that we must not prefix: a compound one, or one that reads `$?`."""
_SETS_TRAP = re.compile(r"(?m)(^|[;&|{]|\bthen|\bdo)\s*trap\s")

# A record is its kind, a count of fields and the fields, each ended by NUL. The DEBUG trap runs
# before each command, even each stage of a pipeline, and sees how the last pipeline ended.
_FUNCTIONS = r"""
__sky_ran=() __sky_line=0 __sky_codes=0 __sky_err= __sky_is_last=
__sky_send() { builtin printf '%s\0' "$1" "$(($# - 1))" "${@:2}" 1<>"$__sky_pipe" || :; }
__sky_failed() { __sky_err=1; }
__sky_step() {
  local code=$? IFS=' ' kind=earlier codes=("${@:3:$# - 3}")
  [[ $2 != "$__sky_end" && -z $__sky_is_last ]] || kind=last
  if [[ $__sky_err || (${codes[*]} != "$__sky_codes" && ${codes[*]} == *[1-9]*' 0') ]]; then
    __sky_send $kind "$__sky_line" "${codes[*]}" "${__sky_ran[@]}"
  fi
  [[ $2 != "$__sky_end" && $2 != "$__sky_untrap" ]] || __sky_collect
  [[ $2 != "$__sky_end" ]] || __sky_dump
  __sky_mark_exit_trap "$1" "$code" "${__sky_ran[*]: -1}"
  ((${#__sky_ran[@]} < 16)) || __sky_ran=("${__sky_ran[@]:1}")
  __sky_ran+=("$2")
  __sky_line=$1 __sky_codes=${codes[*]} __sky_err=
}
__sky_dump() {
  [[ $__sky_is_setup ]] || return 0
  local IFS=$'\n' __sky_name __sky_all=(=)
  for __sky_name in $(compgen -e); do __sky_all+=("$__sky_name=${!__sky_name-}"); done
  __sky_send variables "${__sky_all[@]}"
}
__sky_dump
"""


def script_of(argv: Sequence[str]) -> str | None:
    """Return the script of a `bash -c` command, or None for any other command."""
    return argv[2] if len(argv) == 3 and tuple(argv[:2]) == ("bash", "-c") else None


def watched(script: str, pipe: Path, *, is_setup: bool) -> str:
    """Return the script with traps that report to `pipe`. Its line numbers are unchanged."""
    if not is_setup and not re.search(r"[|;\n]|(?<![&>])&(?!&)", script.strip()):
        return script
    if not _parses(f"{{ {script}\n}}"):
        return script  # Bash will say why, in the user's own words.
    script = background_jobs.marked(script, _parses)
    start = _last_command(script)
    head, last, end = script[: start or 0], script[start or 0 :], f"\n\n{_END}"
    if start is not None and not _MUST_BE_LEFT.search(last):
        if _has_pipeline(last):
            # This makes `train | tee log && echo done` fail too, but not `train | tee log || true`.
            last = last if "||" in last else f"__sky_is_last=1; {last}"
        elif not (is_setup or _SETS_TRAP.search(script) or head.endswith(background_jobs.NOTE_END)):
            # With no trap left bash can exec it, so that its exit code after SIGTERM is its own.
            last, end = f"{_UNTRAP}; {last}", ""
    given = {"pipe": str(pipe), "end": _END, "untrap": _UNTRAP, "is_setup": "1" * is_setup}
    prelude = [
        *(f"__sky_{name}={_on_one_line(value)}" for name, value in given.items()),
        f"eval {_on_one_line(_FUNCTIONS + background_jobs.FUNCTIONS + shell_exit.FUNCTIONS)}",
        *([shell_exit.REPLACE] if is_setup else []),
        _trap("__sky_failed", "ERR"),
        _trap('__sky_step "$LINENO" "$BASH_COMMAND" "${PIPESTATUS[@]}"', "DEBUG"),
    ]
    return f"{'; '.join(prelude)}; {head}{last}{end}"


def _trap(call: str, event: str) -> str:
    """Return a `trap` command whose action is hidden from `set -x` and preserves `$_`."""
    action = f'{{ {call} "$_"; }} 2>/dev/null'
    return f"trap {shlex.quote(action)} {event}"


def _on_one_line(text: str) -> str:
    return "$'" + text.replace("\\", r"\\").replace("'", r"\'").replace("\n", r"\n") + "'"


def _last_command(script: str) -> int | None:
    """Return the offset of a script's last top-level command, or None if bash finds none."""
    starts = [0, *(found.end() for found in re.finditer(r"[;\n]", script))]
    for start in starts[::-1][:_MOST_SPLITS_TRIED]:
        head, has_command = script[:start], re.search(r"(?m)^\s*[^\s#]", script[start:])
        # The first fails after `&&` or in quotes, and the second in a comment or after `\`.
        probes = (f"{{ :\n{head}\n}}", f"{{ {head} {_PROBE}\n}}")
        if has_command and all(map(_parses, probes)):
            return start
    return None


def _has_pipeline(command: str) -> bool:
    """Return whether a command has a pipe, ignoring any `|` in quotes, a comment or `$(...)`."""
    ends = [found.end() for found in re.finditer(r"(?<![|>])\|(?!\|)", command)]
    return any(_parses(f"{{ {command[:end]} {_PROBE}\n}}") for end in ends[:_MOST_SPLITS_TRIED])


def _parses(script: str) -> bool:
    argv = ["bash", "-n", "-O", "extglob", "-c", "--", script]
    try:
        return not subprocess.run(argv, capture_output=True, check=False).returncode
    except (OSError, ValueError):
        return False
