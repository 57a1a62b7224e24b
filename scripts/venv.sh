# Sourced by the other scripts: makes .venv, and installs whatever is missing at the tested versions.
root=$(cd "$(dirname "$0")/.." && pwd)
bin="$root/.venv/bin"

find_python() {
    for candidate in ${PYTHON:-} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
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

# $1: the extras in brackets, or nothing
install_project() {
    if ! "$bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv --clear "$root/.venv" >&2
        # The pip that comes with Python is much slower, but it works too.
        pip_install --constraint constraints.txt pip >&2 || true
    fi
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
