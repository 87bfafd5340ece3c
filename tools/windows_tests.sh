#!/usr/bin/env bash
# Runs the tests of kernels, saved files, the store and the commands, with the given Python command.
# They need requirements/windows.txt beside lowdim.
set -euo pipefail
cd "$(dirname "$0")/../tests"
"$@" -m pytest -q -p no:cacheprovider native/test_kernels.py test_saving.py core/test_threads.py \
  store --ignore store/test_adapters.py cli files
