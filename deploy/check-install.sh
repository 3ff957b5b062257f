#!/usr/bin/env bash
# Installs the last commit outside the checkout, from a built wheel and from a git URL, and runs the demo
# from each. Arguments go to `ivsurv demo`; PYTHON names the interpreter.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$repository" source
"${PYTHON:-python3}" -m venv environment
pip=(environment/bin/pip --quiet --disable-pip-version-check)
"${pip[@]}" wheel --no-deps --wheel-dir wheels ./source
mv source/constraints.txt .
rm -rf source

for origin in wheels/ivsurv-*.whl "git+file://$repository"; do
    "${pip[@]}" install --constraint constraints.txt "$origin"
    environment/bin/ivsurv demo --out result "$@"
    test -s result/report.html
    "${pip[@]}" uninstall --yes ivsurv
    rm -r result
    echo "The demo ran when installed from $origin."
done
