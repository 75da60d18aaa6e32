#!/usr/bin/env bash
# make-venv.sh FOLDER [VENV OPTION...]: a virtual environment, and the build tools if any is missing.
# PYTHON chooses the interpreter. Otherwise one that the ROS 2 wheels support is preferred.
set -euo pipefail
folder=$1
shift

if [[ -z ${PYTHON:-} ]]; then
  PYTHON=python3
  for candidate in python3 python3.12 python3.11 python3.10; do
    if "$candidate" -c 'import sys; sys.exit(not 10 <= sys.version_info[1] <= 12)' 2>/dev/null; then
      PYTHON=$candidate
      break
    fi
  done
fi

has_tools() {
  hash c++ make cmake && "$PYTHON" -c '
import ensurepip, os, sysconfig
os.stat(sysconfig.get_path("include") + "/Python.h")'
}
has_tools 2>/dev/null ||
  "$(dirname "$0")/apt-install.sh" build-essential cmake python3-dev python3-venv

[[ -x $folder/bin/pip ]] || "$PYTHON" -m venv "$@" "$folder"
# colcon would otherwise take the ROS wheels inside for packages to build.
touch "$folder/COLCON_IGNORE"
