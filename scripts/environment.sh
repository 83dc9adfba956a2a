# Sourced by the other scripts: `use_environment FOLDER EXTRAS [REQUIREMENT...]` makes a virtual
# environment in the checkout if there is none, installs the package, and puts it first on PATH.
use_environment() {
    local root folder wanted python
    root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
    folder=$root/$1
    wanted="$root ${*:2} $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "$wanted" ]; then
        for python in ${PYTHON:-python3 python3.13 python3.12 python3.11 python} none; do
            "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
        done
        if [ "$python" = none ]; then
            echo "Python 3.11 or newer is needed: install it, or set PYTHON to its path." >&2
            return 2
        fi
        echo "Installing into $1; this takes a minute or two, once." >&2
        "$python" -m venv --clear "$folder"
        "$folder/bin/python" -m pip install --quiet --no-compile --editable "$root$2" "${@:3}" >&2
        echo "$wanted" >"$folder/installed"
    fi
    export PATH=$folder/bin:$PATH
    # pip compiled nothing, so without this every process would compile SciPy and numba anew.
    unset PYTHONDONTWRITEBYTECODE
}
