# Sourced by the other scripts. Sets $root (the checkout) and $bin (its environment's commands).

root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=$root/.venv
bin=$venv/bin
example=plugins/sarflow-example

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.14 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            printf '%s\n' "$candidate"
            return
        fi
        [[ -z ${PYTHON:-} ]] || break
    done
    echo "sarflow needs Python 3.11 or newer. Install it, or set PYTHON to its path." >&2
    return 1
}

# prepare [EXTRA ...]: make or reuse .venv, with sarflow and those extras installed in it.
# The test and lint extras bring the example plugin with them.
prepare() {
    local python fingerprint extra stale='' extras install
    # The root is part of it because an environment stops working when its folder moves.
    fingerprint="$root $(cat "$root/pyproject.toml" "$root/$example/pyproject.toml" | cksum)"
    for extra in core "$@"; do
        [[ $(cat "$venv/.installed-$extra" 2>/dev/null) == "$fingerprint" ]] || stale=1
    done
    if [[ -z $stale && -x $bin/python ]]; then
        return
    fi

    if ! "$bin/python" -m pip --version >/dev/null 2>&1 || moved; then
        if [[ -e $venv && ! -f $venv/.root ]]; then
            echo "$venv has no working pip. Add pip to it, or remove it and run this again." >&2
            return 1
        fi
        python=$(find_python)
        echo "Creating $venv" >&2
        rm -rf -- "$venv"
        mkdir -- "$venv"
        printf '%s\n' "$root" >"$venv/.root"
        "$python" -m venv "$venv"
    fi
    extras=$(IFS=,; echo "$*")
    echo "Installing sarflow${extras:+[$extras]} and its dependencies. The first time takes a few minutes." >&2
    install=("$bin/python" -m pip install --quiet --disable-pip-version-check)
    # Where Python may keep its bytecode, it compiles only what it imports: a small part of these packages.
    [[ -n ${PYTHONDONTWRITEBYTECODE:-} ]] || install+=(--no-compile)
    if [[ ,$extras, == *,test,* ]]; then
        # The wavelet tests' oracle needs torch. Installed first, this version is kept instead of a larger, newer one.
        "${install[@]}" torch==2.13.0
    fi
    (cd "$root" && "${install[@]}" --editable ".${extras:+[$extras]}")
    if [[ ,$extras, == *,test,* || ,$extras, == *,lint,* ]]; then
        (cd "$root" && "${install[@]}" --no-deps --editable "./$example")
    fi
    for extra in core "$@"; do
        printf '%s\n' "$fingerprint" >"$venv/.installed-$extra"
    done
}

# .root marks an environment as made by these scripts. Any other is the user's own, and is never removed.
moved() {
    [[ -f $venv/.root && $(cat "$venv/.root") != "$root" ]]
}
