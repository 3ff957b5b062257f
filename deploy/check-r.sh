#!/usr/bin/env bash
# Runs the R code of docs/r.md. It needs R with reticulate, from conda-forge or from Debian:
#     micromamba create -p DIR -c conda-forge r-base r-reticulate
#     apt-get install r-cran-reticulate
# RSCRIPT names R's Rscript, and PYTHON names a Python that has ivsurv.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
export RETICULATE_PYTHON=${PYTHON:-$repository/.venv/bin/python}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

sed -n '/^```r$/,/^```$/{/^```/!p}' "$repository/docs/r.md" >page.R
echo 'stopifnot(is.data.frame(estimates), is.character(estimates$quantity), nrow(effect) == 2, effect$lower > 0)' >>page.R
"${RSCRIPT:-Rscript}" page.R
test -s trial-results/report.html
echo "The page ran."
