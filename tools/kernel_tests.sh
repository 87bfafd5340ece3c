#!/usr/bin/env bash
# Runs the kernels' tests, and the known answers of saved files, with the given Python command.
# They need pytest, hypothesis, mpmath, pandas, scikit-learn and ml_dtypes beside lowdim.
set -euo pipefail
cd "$(dirname "$0")/../tests"
"$@" -m pytest -q -p no:cacheprovider -m "not subprocess" native/test_kernels.py test_saving.py
"$@" -m pytest -q -p no:cacheprovider -m "kernel and not subprocess" --ignore native/test_kernels.py \
  native projections/test_wide_rows.py auditing codes coding graph neighbors search streams
