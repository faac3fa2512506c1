# What the set-up scripts share. H2C_ROOT points them at a copy of /sys, /proc and /etc, for tests.
# shellcheck shell=bash

root=${H2C_ROOT:-}
is_dry=false

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Prints the comment at the top of the calling script.
usage() {
    sed -n '2,/^set /s/^# \?//p' "$0"
}

need_root() {
    $is_dry || [[ -n $root ]] || ((EUID == 0)) || die "run this as root, or see what it would do with --dry-run"
}

need_user() {
    [[ $1 =~ ^[a-z_][a-z0-9_-]*$ ]] || die "${1@Q} is not a user's name"
    $is_dry || id "$1" >/dev/null 2>&1 || die "there is no user $1; install the package first, or give --user"
}

act() {
    if $is_dry; then echo "would run: ${*@Q}"; else "$@"; fi
}

# put FILE TEXT. Does nothing if the file already says that.
put() {
    if [[ -f $1 && $(<"$1") == "$2" ]]; then
        return
    elif $is_dry; then
        echo "would write to $1: $2"
    else
        mkdir -p "${1%/*}"
        echo "$2" >"$1"
    fi
}
