#!/usr/bin/env bash
# Usage: sanitize.sh PYTHON [PYTEST ARGUMENTS]
# Builds a copy of the project under the address and undefined-behaviour sanitizers, and runs tests there.
set -euo pipefail
python="$(cd "$(dirname "$1")" && pwd)/$(basename "$1")"
shift
cd "$(dirname "$0")/../.."

copy="$PWD/build/sanitize"
rm -rf "$copy"
mkdir -p "$copy"
tar -c --exclude='*.so' --exclude=__pycache__ --exclude='./.*' --exclude=./build --exclude=./results . |
  tar -x -C "$copy"
cd "$copy"
SMEAGOL_DEBUG=1 "$python" setup.py --quiet build_ext --inplace

# Python is not instrumented, so the runtime has to be loaded first. It must find libsbml's C++ library too.
runtime="$("${CC:-cc}" -print-file-name=libasan.so) $("${CC:-cc}" -print-file-name=libstdc++.so.6)"
# Reports go to files, because pytest loses what it has captured when a sanitizer ends the process.
export ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0:log_path=$copy/report"
export UBSAN_OPTIONS="print_stacktrace=1:log_path=$copy/report"
export PYTHONPATH="$copy" PYTHONMALLOC=malloc SMEAGOL_MUTATIONS="${SMEAGOL_MUTATIONS:-60}"

status=0
LD_PRELOAD="$runtime" "$python" -m pytest -q "$@" || status=$?
for report in "$copy"/report.*; do
  [ -e "$report" ] && cat "$report" && status=1
done
exit "$status"
