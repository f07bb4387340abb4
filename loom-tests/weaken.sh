#!/bin/bash
# Weakens each ordering and fence that the loom models reach, one at a time, and prints a table of
# the quickest model that then fails. An access becomes Relaxed, and a fence is left out.
#
#   loom-tests/weaken.sh [PATTERN]     only the sites that match, such as table/cells.rs
#
# A site meets every model of its own subject, and the others that have at most MOST executions
# (default 700). LIMIT is the seconds allowed for one run (default 60).
set -euo pipefail
cd "$(dirname "$0")/.."
export RUST_BACKTRACE=0
ulimit -c 0

models=$(cargo test -p grainlock-loom-tests --test loom --no-run 2>&1 | tee /dev/stderr |
    sed -n 's/^ *Executable.*(\(.*\))$/\1/p')
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Which sites each model reaches while its threads race, and what the model costs.
for model in $("$models" --list | sed -n 's/: test$//p'); do
    if ! GRAINLOCK_SITES=1 "$models" --exact "$model" --nocapture >"$work/out" 2>&1; then
        echo "$model fails with nothing weakened, and is left out" >&2
        continue
    fi
    executions=$(sed -n 's/.*executions //p' "$work/out")
    sed -n "/:Relaxed$/d; s/^site \(.*\)/\1 $executions $model/p" "$work/out"
done | sort -k2,2n >"$work/reached"

models_for() {
    case $1 in
    table/cells.rs* | table/grant.rs*) subject=cells ;;
    table/mod.rs* | transfer.rs* | cache/acquire.rs*) subject=gaps ;;
    table/slot.rs*) subject="(table|caches)" ;;
    table/*) subject=table ;;
    granularity/* | cache/budget.rs* | cache/held.rs*) subject=escalation ;;
    *) subject=caches ;;
    esac
    awk -v site="$1" -v most="${MOST:-700}" -v subject="^$subject::" \
        '$1 == site && ($2 <= most + 0 || $3 ~ subject) { print $3 }' "$work/reached"
}

echo "| Site | Function | Ordering | Caught by | How |"
echo "|---|---|---|---|---|"
for site in $(cut -d' ' -f1 "$work/reached" | sort -uV | grep -e "${1:-.}"); do
    IFS=: read -r file line _ action order <<<"$site"
    function=$(head -n "$line" "src/$file" | sed -n 's/^ *\(pub[^ ]* \)\{0,1\}\(unsafe \)\{0,1\}fn \([a-z_]*\).*/\3/p' | tail -n 1)
    caught="none" how=""
    for model in $(models_for "$site"); do
        status=0
        { GRAINLOCK_WEAKEN=$site timeout "${LIMIT:-60}" "$models" --exact "$model" --nocapture; } >"$work/out" 2>&1 || status=$?
        # Neither running out of time nor missing a path shows a fault.
        if [ $status = 124 ]; then
            how="$how ${model#*::} did not finish."
        elif [ $status != 0 ] && ! grep -q 'never reached' "$work/out"; then
            caught="\`${model#*::}\`"
            how=$(awk 'found { print substr($0, 1, 70); exit } /panicked at/ { found = 1 }' "$work/out")
            break
        fi
    done
    echo "| $file:$line | \`$function\` | $order ${action,,} | $caught | $how |"
done
