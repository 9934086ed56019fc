# Sourced by the scripts beside it: makes and fills .venv on first use, and again when pyproject.toml changes.
# `need_venv` installs what `ofc` needs; `need_venv EXTRA` adds that extra, and `need_venv dev` every extra and tool.

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
venv=$root/.venv

find_python() {
    for python in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    echo "ofc: needs Python 3.11 or later. Install it, or name it in the variable PYTHON." >&2
    return 2
}

# Containers often forbid Python to save its bytecode, and each process would then compile all the source again.
save_bytecode() {
    "$venv/bin/python" -m compileall -qq "$root"/{ofc_backscatter,sdr,bd_firmware_model,dsp} || true
}

fill_venv() {
    echo "ofc: setting up $venv${1:+ with $1}. This takes a minute or two, once." >&2
    if [ ! -x "$venv/bin/pip" ]; then
        python=$(find_python) || return 2
        "$python" -m venv "$venv" || return 2
    fi
    if ! "$venv/bin/python" -m pip install --quiet --editable "$root$1" >"$venv/install.log" 2>&1; then
        tail -n 20 "$venv/install.log" >&2
        echo "ofc: the install failed. The whole log is $venv/install.log." >&2
        return 2
    fi
    save_bytecode
}

need_venv() {
    local stamp=$venv/installed-${1:-base} wanted
    wanted="$root $(cksum <"$root/pyproject.toml")"  # an environment does not survive a move either
    [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    mkdir -p "$venv"
    (
        # Two first runs at once must not install over each other. macOS has no flock.
        if command -v flock >/dev/null; then flock 9; fi
        [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && exit
        fill_venv "${1:+[$1]}" >&2 || exit 2
        echo "$wanted" | tee "$stamp" >"$venv/installed-base"
        if [ "${1:-}" = dev ]; then tee "$venv"/installed-{view,mqtt} <"$stamp" >/dev/null; fi
    ) 9>"$venv/install.lock" </dev/null
}
