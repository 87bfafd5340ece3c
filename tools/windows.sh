#!/usr/bin/env bash
# Cross-compiles a wheel for Windows with Zig's Clang, and tests it under Wine.
# Usage: windows.sh [wheel] [test]. Both need micromamba, and the tests Debian's wine and wine64.
# The wheel is for the minor version of PYTHON. Nothing outside build/ is changed.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/windows
python=$work/tools/bin/python

if [ ! -e "$work/ready" ]; then
  "${PYTHON:-python3}" -m venv "$work/tools"
  "$python" -m pip install --quiet ziglang nanobind cmake ninja wheel uv
  version=$("$python" -c "import sysconfig; print(sysconfig.get_python_version())")
  micromamba create -q -y -p "$work/python" --platform win-64 -c conda-forge "python=$version"
  touch "$work/ready"
fi
export PATH=$work/tools/bin:$PATH ZIG_GLOBAL_CACHE_DIR=$work/cache
digits=$("$python" -c "import sysconfig; print(sysconfig.get_config_var('py_version_nodot'))")

make_wheel() {
  printf '#!/bin/sh\nexec "%s" -m ziglang c++ -target x86_64-windows-gnu "$@"\n' "$python" >"$work/c++"
  printf '#!/bin/sh\nexec "%s" -m ziglang ar "$@"\n' "$python" >"$work/ar"
  chmod +x "$work/c++" "$work/ar"
  # Python's headers define MS_WIN64 only for Microsoft's compiler.
  cmake -S . -B "$work/cmake" -G Ninja -DCMAKE_BUILD_TYPE=Release -DLOWDIM_WERROR=ON \
    -DCMAKE_SYSTEM_NAME=Windows -DCMAKE_SYSTEM_PROCESSOR=AMD64 -DCMAKE_CROSSCOMPILING_EMULATOR=env \
    -DCMAKE_CXX_COMPILER="$work/c++" -DCMAKE_CXX_FLAGS="-DMS_WIN64 -g0" -DCMAKE_AR="$work/ar" \
    -DCMAKE_RANLIB=true -DCMAKE_LINK_DEPENDS_USE_LINKER=OFF -DPython_EXECUTABLE="$python" \
    -DPython_INCLUDE_DIR="$work/python/include" -DPython_LIBRARY="$work/python/libs/python$digits.lib" \
    -Dnanobind_DIR="$("$python" -m nanobind --cmake_dir)" -DNB_SUFFIX=.pyd >/dev/null
  cmake --build "$work/cmake"
  # The library goes into a wheel of the Python code alone.
  rm -rf "$work"/{plain,unpacked,dist} && mkdir "$work/dist"
  "$python" -m pip wheel --quiet --no-deps -C wheel.cmake=false -C wheel.platlib=true -w "$work/plain" .
  wheel unpack -d "$work/unpacked" "$work"/plain/*.whl
  local tree=("$work"/unpacked/*)
  cp "$work"/cmake/_native*.pyd "${tree[0]}/lowdim/_native.pyd"
  sed -i "s/^Tag: .*/Tag: cp$digits-cp$digits-win_amd64/" "${tree[0]}"/*.dist-info/WHEEL
  wheel pack -d "$work/dist" "${tree[0]}"
}

make_test() {
  uv pip install --quiet --python "$python" --python-platform x86_64-pc-windows-msvc --only-binary :all: \
    --target "$work/python/Lib/site-packages" --reinstall-package lowdim "$work"/dist/*.whl \
    -r requirements/windows.txt
  # Wine 8 lacks the library from which packages in Rust draw random bytes.
  cat >"$work/random.c" <<'END'
unsigned char SystemFunction036(void*, unsigned long);
__declspec(dllexport) int ProcessPrng(void* out, unsigned long n) { return SystemFunction036(out, n); }
END
  "$python" -m ziglang cc -target x86_64-windows-gnu -shared "$work/random.c" \
    -ladvapi32 -o "$work/python/bcryptprimitives.dll"
  export WINEPREFIX=$work/wine WINEDEBUG=-all
  export WINEDLLOVERRIDES=ucrtbase=n # Wine's own C library lacks functions that NumPy calls.
  export WINEPATH="Z:$work/python;Z:$work/python/Library/bin"
  unset PYTHONPATH
  # Under Wine, Python cannot start with a file or a closed descriptor as a standard stream.
  : | bash tools/windows_tests.sh wine "$work/python/python.exe" 2>&1 | cat
}

for step in "$@"; do "make_$step"; done
