"""This module wraps bash's `exit`, to keep a script's exit code and a setup's variables.

In `trap 'cleanup; exit' EXIT`, the bare `exit` keeps the code with which the script was ending.
Bash forgets that code whenever another trap runs, so our DEBUG trap would turn a crash into a
success. We therefore put a marker in front of the script's action, which remembers the code.

A setup that calls `exit` never reaches its end, so `exit` must report its variables.
"""

REPLACE = "__sky_replace_exit"

# `__sky_mark_exit_trap` is given the next command's line, the last exit code and the last command.
# It reads the trap in a subshell, because `trap -p` makes bash handle SIGTERM. That takes a fork,
# so it does so only after a command that may have set one.
# A function or a sourced file may set the trap and end the shell before we can add the marker. So a
# trap counts as begun if it is first seen after a failure, and on line 1, where its action starts.
FUNCTIONS = r"""
__sky_final= __sky_marker='{ __sky_exiting $? && :; } 2>/dev/null; '
__sky_return() { return "$1"; }
__sky_replace_exit() {
  exit() {
    {
      local __sky_code=$?
      if ((!BASH_SUBSHELL)); then
        __sky_dump
        [[ $# != 0 || ! $__sky_final ]] || builtin set -- "$__sky_final"
      fi
      __sky_return "$__sky_code" && :
    } 2>/dev/null
    builtin exit "$@"
  }
  builtin export -nf exit
}
__sky_exiting() {
  builtin set +o posix  # POSIX mode allows no function to replace `exit`.
  __sky_final=$1
  __sky_replace_exit
  return "$1"
}
__sky_mark_exit_trap() {
  [[ ! $__sky_final ]] || return 0
  case $3 in
    *trap\ * | *source\ * | *eval\ * | .\ * | [\$\"]* | [[:alpha:]_]*=*\ *) ;;
    *) builtin declare -F -- "${3%% *}" >/dev/null || return 0 ;;
  esac
  local action=$(builtin trap -p EXIT)
  action=${action#*\'}
  [[ $action == *\'\ EXIT && $action != "$__sky_marker"* ]] || return 0
  builtin eval "builtin trap -- '$__sky_marker$action"
  [[ $1 != 1 || $2 == 0 ]] || __sky_exiting "$2" || :
}
"""
