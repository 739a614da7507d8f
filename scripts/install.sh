#!/bin/sh
# Make a virtual environment with a CPU build of torch, and pip-install the other arguments into it.
# usage: scripts/install.sh FOLDER REQUIREMENT...
set -eu
folder=$1
shift
constraints=$(dirname "$0")/../constraints.txt
"${PYTHON:-python3}" -m venv "$folder"
pip() { "$folder/bin/python" -m pip --quiet --disable-pip-version-check "$@"; }

# On Linux the default torch brings gigabytes of CUDA, so ask for the CPU build wherever pip can find one.
if [ "$(uname)" = Linux ]; then
    pip install --no-deps "$(grep '^torch==' "$constraints")+cpu" 2>/dev/null ||
        echo "pip knows no CPU build of torch, so the larger default one is installed. To avoid that, set" \
            "PIP_EXTRA_INDEX_URL to the CPU index that PyTorch's installation page gives." >&2
fi
pip install --constraint "$constraints" "$@"
