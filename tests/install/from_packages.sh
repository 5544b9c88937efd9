#!/usr/bin/env bash
# Installs the last commit from a wheel, the sdist and a git URL, each into a fresh environment outside the
# checkout, and uses it there as a newcomer would. The arguments are the Python interpreters to try.
set -euo pipefail
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet "$(git -C "$(dirname "$0")" rev-parse --show-toplevel)" "$work/clone"

fail() { echo "FAILED: $*" >&2; exit 1; }

use() {
  for name in $(smeagol init 2>/dev/null | cut -d ' ' -f 1); do smeagol init "$name" example 2>/dev/null; done
  git -C "$work/clone/runinputs" ls-files | while read -r file; do
    cmp "$work/clone/runinputs/$file" "$VIRTUAL_ENV"/lib/*/site-packages/smeagol_cli/runinputs/"$file"
  done
  smeagol run example/two_state.toml -o movie --quiet
  for file in movie.tif truth.csv run.toml rd/trajectories.txt; do
    [ -s "movie/$file" ] || fail "smeagol run wrote no $file"
  done
  smeagol sweep example/sweep.toml --task 0 --quiet
}

# Runs a command that lacks an extra, then the install command that its message gives.
follow_advice() {
  local extra=$1 status=0 message advice
  shift
  message=$("$@" 2>&1) || status=$?
  [[ $status == 2 && $message == *"\"$extra\" extra"* ]] || fail "$* gave status $status and: $message"
  advice=$(grep -o 'pip install [a-z]\+' <<<"$message") || fail "no install command in: $message"
  $advice --quiet
  [[ $("$@" 2>&1) != *"\"$extra\" extra"* ]] || fail "$advice did not supply the $extra extra"
}

use_extras() {
  follow_advice plot smeagol show movie -o movie.png
  follow_advice mesh smeagol rd example/erythrocyte.toml --duration 0.01 --burn-in 0 -o cell
  # With no sbatch on the path, nothing can be submitted.
  follow_advice slurm env PATH="$VIRTUAL_ENV/bin" smeagol sweep example/sweep.toml --slurm
}

try() (
  local python=$1 kind=$2 package=$3
  cd "$(mktemp -d "$work/with space.XXXXXX")"
  "$python" -m venv environment
  source environment/bin/activate
  pip install --quiet --no-cache-dir "$package"
  use
  if [ "$kind" = wheel ]; then use_extras; fi
  echo "ok: $(python --version), $kind"
)

for python in "$@"; do
  python=$("$python" -c 'import sys; print(sys.executable)')
  rm -rf "$work/builder" "$work/dist"
  "$python" -m venv "$work/builder"
  "$work/builder/bin/pip" install --quiet build
  # This builds the wheel from the sdist.
  "$work/builder/bin/python" -m build --outdir "$work/dist" "$work/clone" >"$work/build.log" 2>&1 ||
    fail "the build ended with: $(tail -n 30 "$work/build.log")"
  try "$python" wheel "$work"/dist/*.whl
  try "$python" sdist "$work"/dist/*.tar.gz
  try "$python" "git URL" "git+file://$work/clone"
done
