#!/usr/bin/env bash
# Cross-compiles the kernels for aarch64, and runs their tests and known answers under qemu-user.
# Needs Debian with: apt-get install g++-aarch64-linux-gnu qemu-user
# PYTHON must have the minor version of Debian's python3. Nothing outside build/ is changed.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/aarch64
root=$work/root

if [ ! -e "$work/ready" ]; then
  mkdir -p "$work"/apt/{lists,archives}/partial "$root"
  : >"$work/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root
    -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" -o Dir::Cache="$work/apt")
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends python3 libpython3-dev libstdc++6
  for package in "$work"/apt/archives/*.deb; do dpkg -x "$package" "$root"; done
  "${PYTHON:-python3}" -m venv "$work/tools"
  "$work/tools/bin/pip" install --quiet nanobind cmake ninja
  "$work/tools/bin/pip" install --quiet --target "$work/site" --only-binary :all: \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    numpy scipy threadpoolctl filelock pandas pyarrow pytest hypothesis mpmath scikit-learn ml_dtypes
  touch "$work/ready"
fi

PATH=$work/tools/bin:$PATH
cmake -S . -B "$work/cmake" -G Ninja -DCMAKE_BUILD_TYPE=Release -DLOWDIM_WERROR=ON \
  -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
  -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_CXX_FLAGS="-idirafter $root/usr/include" \
  -DPython_INCLUDE_DIR="$(echo "$root"/usr/include/python3.*)" \
  -DCMAKE_CROSSCOMPILING_EMULATOR=env -DPython_EXECUTABLE="$work/tools/bin/python" \
  -Dnanobind_DIR="$(python -m nanobind --cmake_dir)" >/dev/null
cmake --build "$work/cmake"
rm -rf "$work/site/lowdim"
cp -r src/lowdim "$work/site/"
cp "$work"/cmake/_native*.so "$work/site/lowdim/_native.so"

PYTHONHOME=$root/usr PYTHONPATH=$work/site bash tools/kernel_tests.sh \
  qemu-aarch64 -cpu neoverse-n1 -L "$root" "$root/usr/bin/python3"
