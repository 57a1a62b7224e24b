# Sourced by the other scripts: makes .venv, and installs whatever is missing at the tested versions.
root=$(cd "$(dirname "$0")/.." && pwd)
bin="$root/.venv/bin"

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        is_recent "$PYTHON" && echo "$PYTHON" && return
        echo "PYTHON is $PYTHON, which does not run Python 3.11 or newer." >&2
        return 1
    fi
    for version in 3 3.13 3.12 3.11 3.14 3.15 3.16 3.17 ""; do
        is_recent "python$version" && echo "python$version" && return
    done
    echo "mestars needs Python 3.11 or newer. Install it, or set PYTHON to its path." >&2
    return 1
}

pip_install() {
    (cd "$root" && "$bin/python" -m pip install --quiet ${pip_options:-} "$@")
}

# The tested versions, or where one of them has no wheel, any that pyproject.toml allows.
install_libraries() {
    if complaint=$(pip_install --only-binary :all: --constraint constraints.txt --editable ".$1" 2>&1); then
        return
    fi
    echo "$complaint" >&2
    case $complaint in
        *"No matching distribution"* | *ResolutionImpossible*) ;;
        *) return 1 ;;
    esac
    echo "pip found no wheels of the tested versions (constraints.txt) for this system and Python." >&2
    echo "Falling back to the ranges in pyproject.toml. Results may differ slightly from the published ones." >&2
    pip_install --prefer-binary --editable ".$1" >&2
}

# A .venv that is there may be the user's own, so nothing in it is erased. One from uv has no pip.
prepare_venv() {
    if [ -z "$(ls -A "$root/.venv" 2>/dev/null)" ]; then
        python=$(find_python)
        "$python" -m venv --without-pip "$root/.venv" >&2
    elif ! is_recent "$bin/python"; then
        echo "$root/.venv has no working Python 3.11 or newer. Move or delete that folder, and run this again." >&2
        return 1
    fi
    "$bin/python" -m pip --version >/dev/null 2>&1 && return
    if ! "$bin/python" -m ensurepip --default-pip >/dev/null; then
        echo "pip could not be added to $root/.venv. On Debian and Ubuntu, install python3-venv and run this again." >&2
        return 1
    fi
    # The pip that comes with Python is much slower, but it works too.
    pip_install --constraint constraints.txt pip >&2 || true
}

# $1: the extras in brackets, or nothing
install_project() {
    prepare_venv
    stamp="$root/.venv/installed$1"
    wanted=$({ echo "$root"; cat "$root/pyproject.toml" "$root/constraints.txt"; } | cksum)
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing mestars and its libraries into .venv ..." >&2
        install_libraries "$1"
        echo "$wanted" >"$stamp"
    fi
}

# A broken link, or any other warning, fails the build. $@: a command to run it under, or nothing
build_site() {
    "$@" "$bin/python" -m sphinx --quiet --fail-on-warning --fresh-env "$root/docs" "$root/build/site"
}
