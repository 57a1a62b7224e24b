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
    (cd "$root" && "$bin/python" -m pip install ${pip_options:-} "$@")
}

has_own_torch() {
    "$bin/python" -c 'import sys, importlib.metadata as m; sys.exit("+cpu" in m.version("torch"))' 2>/dev/null
}

has_chosen_index() {
    "$bin/python" -m pip config list | grep -E 'index-url|no-index' >/dev/null
}

# Whether $1 is installed already, or lies in one of pip's folders of wheels.
is_at_hand() {
    pip_install --dry-run --no-index --no-deps "$1" >/dev/null 2>&1
}

# On Linux, PyPI's torch brings CUDA with it.
install_cpu_torch() {
    index=${MESTARS_TORCH_INDEX-https://download.pytorch.org/whl/cpu}
    build=$(sed -n 's/^torch==.*/&+cpu/p' "$root/constraints.txt")
    case $index in
        off | "") return 0 ;;
        *://*) ;;
        *) echo "MESTARS_TORCH_INDEX must be an address or 'off', but is '$index'." >&2 && return 1 ;;
    esac
    if [ "$(uname)" != Linux ] || has_own_torch || has_chosen_index || is_at_hand "$build"; then
        return 0
    fi
    echo "Taking torch's CPU build from $index (MESTARS_TORCH_INDEX=off prevents this) ..." >&2
    if timeout 10 "$bin/python" -m pip index versions torch --index-url "$index" --retries 0 >/dev/null 2>&1; then
        pip_install --index-url "$index" --no-deps --only-binary :all: "$build" >&2 && return
    fi
    echo "That index cannot be reached, or lacks $build. Taking the CUDA build instead, which is about 3 GB." >&2
}

# The tested versions, or where one of them has no wheel, any that pyproject.toml allows.
install_libraries() {
    # pip's progress goes straight to the terminal, or it would draw no bars. Only its complaints are read.
    complaints="$root/.venv/complaints"
    pinned="--only-binary :all: --constraint constraints.txt"
    { pip_install $pinned --editable ".$1" 2>&1 >&3 || echo "(pip failed)"; } 3>&2 | tee "$complaints" >&2
    grep -Fq "(pip failed)" "$complaints" || return 0
    grep -Eq "No matching distribution|ResolutionImpossible" "$complaints" || return 1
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
        install_cpu_torch
        install_libraries "$1"
        echo "$wanted" >"$stamp"
    fi
}

# A broken link, or any other warning, fails the build. $@: a command to run it under, or nothing
build_site() {
    "$@" "$bin/python" -m sphinx --quiet --fail-on-warning --fresh-env "$root/docs" "$root/build/site"
}
