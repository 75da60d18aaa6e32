#!/usr/bin/env bash
# install.sh PREFIX: build this tree with colcon into PREFIX, with the solvers compiled in.
# It builds on the sourced ROS 2, or on the ROS 2 wheels where none is sourced.
# Afterwards: source PREFIX/setup.bash
set -euo pipefail
source_tree=$(cd "$(dirname "$0")/.." && pwd)
prefix=$(realpath -m "${1:?usage: install.sh PREFIX}")
python=$prefix/venv/bin/python
requirements=(-r "$source_tree/requirements/base.txt")

if [[ ${ROS_DISTRO:-} =~ ^(foxy|galactic|humble|iron|melodic|noetic)$ ]]; then
  echo "ROS $ROS_DISTRO is too old: the nodes need calls that rclpy has from Jazzy on." \
    "Use Jazzy or newer, or the Docker image (docs/install.md)." >&2
  exit 2
elif [[ -n ${ROS_DISTRO:-} ]]; then
  PYTHON=${PYTHON:-/usr/bin/python3} "$source_tree/scripts/make-venv.sh" "$prefix/venv" --system-site-packages
  # The lowest underlay. ROS that was built from source has a prefix for each package inside it.
  ros=${AMENT_PREFIX_PATH:-/opt/ros/$ROS_DISTRO}
  ros=${ros##*:}
  [[ -f $ros/setup.bash ]] || ros=$(dirname "$ros")
else
  "$source_tree/scripts/make-venv.sh" "$prefix/venv"
  ros=$prefix/venv
  export AMENT_PREFIX_PATH=$ros CMAKE_PREFIX_PATH=$ros
  requirements+=(-r "$source_tree/requirements/ros.txt" -r "$source_tree/requirements/ros-build.txt")
fi

# ROS's own extensions are compiled against the NumPy that is there, so it must stay.
if numpy=$("$python" -c 'import numpy; print(numpy.__version__)' 2>/dev/null); then
  requirements+=("numpy==$numpy")
fi
"$python" -m pip install --quiet "${requirements[@]}" colcon-core colcon-ros colcon-bash colcon-recursive-crawl

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
"$python" -m colcon --log-base "$build/log" build --paths "$source_tree" --build-base "$build" \
  --merge-install --install-base "$prefix/colcon" \
  --cmake-args -DCMAKE_BUILD_TYPE=Release -DBUILD_TESTING=OFF -DPython3_EXECUTABLE="$python" \
  -DCMAKE_INSTALL_MESSAGE=NEVER -DCMAKE_RULE_MESSAGES=OFF

{
  [[ $ros == "$prefix/venv" ]] || printf 'source %q\n' "$ros/setup.bash"
  printf 'source %q\n' "$prefix/venv/bin/activate" "$prefix/colcon/local_setup.bash"
  printf 'export AGILE_CONTROL_CACHE=%q\n' "$prefix/solvers"
} >"$prefix/setup.bash"

bash -ec 'source "$1" && agile-control compile' install "$prefix/setup.bash"
echo "Installed. In each new shell: source $prefix/setup.bash"
