#!/bin/sh
# Make a virtual environment with a CPU build of torch, and pip-install the other arguments into it.
# usage: scripts/install.sh FOLDER REQUIREMENT...
set -eu
folder=$1
shift
constraints=$(dirname "$0")/../constraints.txt
"${PYTHON:-python3}" -m venv "$folder"
pip() { "$folder/bin/python" -m pip --quiet --disable-pip-version-check "$@"; }

# On Linux, PyPI's torch brings gigabytes of CUDA. Take a CPU build that pip already knows of, else the one
# on PyTorch's own index, and only failing both, PyPI's.
if [ "$(uname)" = Linux ]; then
    cpu_build=$(grep '^torch==' "$constraints")+cpu
    pip install --no-deps "$cpu_build" 2>/dev/null ||
        pip install --no-deps --retries 1 --index-url https://download.pytorch.org/whl/cpu "$cpu_build" ||
        echo "No CPU build of torch could be had, so the larger default one is installed." >&2
fi
pip install --constraint "$constraints" "$@"
