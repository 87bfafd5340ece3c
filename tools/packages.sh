#!/usr/bin/env bash
# Installs lowdim in each given way (wheel, sdist, git) into a new environment outside the
# checkout, with no extras, and runs it there. The wheel is built from the source distribution,
# and left in build/dist.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv builder
builder/bin/python -m pip install --quiet build
builder/bin/python -m build -C cmake.define.LOWDIM_WERROR=ON --outdir dist "$checkout" >build.log 2>&1 ||
  { cat build.log; exit 1; }
mkdir -p "$checkout/build/dist"
cp dist/*.whl "$checkout/build/dist"

for way in "$@"; do
  case $way in
    wheel) package=$(echo dist/*.whl) ;;
    sdist) package=$(echo dist/*.tar.gz) ;;
    git) package="git+file://$checkout" ;;
    *) echo "no way is called $way" >&2; exit 2 ;;
  esac
  echo "== $way"
  "${PYTHON:-python3}" -m venv "$way"
  "$way/bin/python" -m pip install --quiet --no-compile "$package"
  "$way/bin/python" -c "import numpy; numpy.save('x.npy', numpy.eye(100, 2000))"
  "$way/bin/lowdim" reduce x.npy "$way.parquet" --eps 0.3
  missing=$("$way/bin/lowdim" reduce x.npy y.h5 2>&1 || true)
  grep "pip install '.\[hdf5\]'" <<<"$missing"
done
