# Sourced by the other scripts. Creates .venv if it is missing, and keeps it at the pinned versions.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

supported_python() {
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "hebbtorch needs Python 3.11, 3.12 or 3.13. Install one, or point PYTHON at it." >&2
    return 1
}

pip_install() {
    (cd "$root" && "$venv/bin/python" -m pip install --quiet --quiet --disable-pip-version-check "$@")
}

# install EXTRAS: the project with those extras, unless that was done since the pins last changed.
install() {
    local stamp="$venv/installed-$1" wanted python
    wanted="$root $(cat "$root/pyproject.toml" "$root/scripts/pins.txt" | cksum)"
    [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    echo "Setting up $venv. This happens once." >&2
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(supported_python)
        "$python" -m venv --clear "$venv"
    fi
    if ! pip_install --constraint scripts/pins.txt --editable ".[$1]"; then
        echo "The pinned versions could not be installed here. Trying others that pyproject.toml supports." >&2
        pip_install --editable ".[$1]"
    fi
    echo "$wanted" >"$stamp"
}
