#!/bin/bash
# Weakens each ordering and fence that the loom models reach, one at a time, and prints a table of
# the quickest model that then fails. An access becomes Relaxed, and a fence is left out. A second
# table has sets of the other sites, which back each other up: a model fails only without them all.
#
#   loom-tests/weaken.sh [PATTERN]     only the sites that match, such as table/cells.rs
#
# A site meets the models that reach it, those of its own subject first and the smallest first,
# until they have had EFFORT executions between them (default 20000). LIMIT is the seconds allowed
# for one weakened run (default 60), and JOBS the number of runs at a time (default: the cores).
set -euo pipefail
cd "$(dirname "$0")/.."
export RUST_BACKTRACE=0
ulimit -c 0

models=$(cargo test -p grainlock-loom-tests --test loom --no-run --message-format json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Notes which sites a model reaches while its threads race, and what the model costs.
survey() {
    local out executions loads
    if ! out=$(GRAINLOCK_SITES=1 "$models" --include-ignored --exact "$1" --nocapture 2>&1); then
        echo "$1 fails with nothing weakened, and is left out" >&2
        return
    fi
    # A test may run several models.
    executions=$(awk '/executions [0-9]+$/ { sum += $NF } END { print sum + 0 }' <<<"$out")
    # The failure of a `fetch_update` has the ordering of its load, and so is no site of its own.
    loads=$(sed -n 's/^site \(.*\):Load:.*/\1:Failure:/p' <<<"$out")
    sed -n "/:Relaxed$/d; /^site loom-tests/d; s/^site \(.*\)/\1 $executions $1/p" <<<"$out" |
        grep -vF "${loads:-none}" | sort -u >"$work/$1.sites"
}

models_for() {
    # The site's file, and then its function. Some functions serve other subjects than their file's.
    case "$1 $2" in
    *" appended" | cache/log.rs*" truncate") subject=caches::statistics ;;
    *" confirm" | *" rename" | *" set_next" | *" write" | *" moves" | *" count_move") subject=caches::log_reader ;;
    *" attach" | *" marks" | sync/once_box.rs*) subject=queues::two_ ;;
    table/waiter.rs*" set") subject=gaps::split_against_a_grant ;;
    *" identity" | cache/shared.rs*" begin") subject=caches::log_reader ;;
    *" set_lane" | *" intend_in_lane") subject=bias::entering ;;
    table/node.rs*" id" | table/node.rs*" bind") subject=handles::recalling ;;
    *" twin" | *" make_twin") subject=handles::a_twin ;;
    *" install" | *" block") subject=cells::two_threads_make ;;
    *" begin_wait" | *" waiters_among") subject=gaps::split_against_a_wait ;;
    *" detach") subject=table::insert_at_home ;;
    *" home") subject=table::home_inserter ;;
    *" sums") subject="(readers|annexes)::" ;;
    *" count_guard" | *" may_meet_guard") subject="ranges::.*_guard$" ;;
    *" count_shift" | *" shifts") subject="ranges::.*_stale_" ;;
    sync/shelf.rs*" claim" | sync/shelf.rs*" drop" | sync/shelf.rs*" close") subject="(shelves::|caches::trim)" ;;
    sync/presence.rs* | *" complete") subject=glances:: ;;
    table/cells.rs*" set") subject=bias:: ;;
    *" serve" | *" coverer") subject=gaps::split_against_a_cover ;;
    *" shows_waiters") subject=gaps::split_against_a_wait ;;
    table/lineage.rs*) subject="gaps::split_against_(esc|de_esc|a_coarse)" ;;
    transfer/*) subject=gaps:: ;;
    table/buckets/resize.rs*) subject=resizing:: ;;
    table/cells.rs* | table/hot.rs* | table/kept.rs*) subject="(cells|bias|annexes|readers)::" ;;
    table/mod.rs* | table/node.rs* | table/handle.rs* | table/anchor.rs*) subject=handles:: ;;
    table/wait* | table/queue.rs* | table/latched.rs*) subject="(waits|queues)::" ;;
    table/cover.rs* | sync/latch.rs* | sync/fences.rs*) subject="(covers|caches)::" ;;
    table/*) subject=table:: ;;
    deadlock/*) subject=cycles:: ;;
    board/* | range/*) subject=ranges:: ;;
    sync/shelf.rs*) subject=shelves:: ;;
    sync/shares.rs*) subject=slabs:: ;;
    granularity/* | cache/budget.rs*) subject=escalation:: ;;
    *) subject=caches:: ;;
    esac
    awk -v site="$1" -v subject="^$subject" '$1 == site { print ($3 !~ subject), $2, $3 }' "$work/reached" |
        sort -k1,1n -k2,2n |
        awk -v effort="${EFFORT:-20000}" 'spent < effort + 0 { spent += $2; print $3 }'
}

# Whether a model fails with some sites weakened. It sets `out` and `status`.
fails() {
    local IFS=,
    status=0
    out=$(GRAINLOCK_WEAKEN="${*:2}" timeout "${LIMIT:-60}" "$models" --include-ignored --exact "$1" --nocapture 2>&1) || status=$?
    # Neither running out of time nor missing a path shows a fault.
    [ $status != 0 ] && [ $status != 124 ] && ! grep -q 'never reached' <<<"$out"
}

# Prints a site's row of the first table.
weaken() {
    local caught=none how="" out status
    IFS=: read -r file line _ action order <<<"$1"
    function=$(head -n "$line" "src/$file" | sed -n 's|//.*||; s/.*\bfn \([a-z_]*\).*/\1/p' | tail -n 1)
    for model in $(models_for "$1" "$function"); do
        if fails "$model" "$1"; then
            caught="\`${model#*::}\`"
            how=$(awk 'found { print substr($0, 1, 70); exit } /panicked at/ { found = 1 }' <<<"$out")
            break
        elif [ $status = 124 ]; then
            how="$how ${model#*::} did not finish."
        fi
    done
    [ $caught != none ] || echo "$1" >>"$work/survivors"
    echo "| $file:$line | \`$function\` | $order ${action,,} | $caught | $how |"
}

# Prints a model's rows of the second table. The first site of each set is left alone from then on.
weaken_together() {
    local out status sites fewer site
    while sites=$(cut -d' ' -f1 "$work/$1.sites" | grep -Fxf "$work/survivors" | grep -vFxf "$work/spared") &&
        fails "$1" $sites; do
        for site in $sites; do
            if fewer=$(grep -vFx "$site" <<<"$sites") && fails "$1" $fewer; then sites=$fewer; fi
        done
        head -n 1 <<<"$sites" >>"$work/spared"
        echo "$sites" >>"$work/backed"
        echo "| $(cut -d: -f1,2 <<<"$sites" | paste -sd' ') | \`${1#*::}\` |"
    done
}

export models work
export -f survey models_for fails weaken weaken_together
touch "$work"/{survivors,spared,backed}
for_each() { xargs -r -n 1 -P "${JOBS:-$(nproc)}" bash -c "$1 \"\$0\""; }

"$models" --list | sed -n 's/: test$//p' | for_each survey
cat "$work"/*.sites >"$work/reached"

echo "| Site | Function | Ordering | Caught by | How |"
echo "|---|---|---|---|---|"
cut -d' ' -f1 "$work/reached" | sort -uV | grep -e "${1:-.}" | for_each weaken | tee "$work/rows"
echo
echo "| Sites | Caught together by |"
echo "|---|---|"
awk -v effort="${EFFORT:-20000}" '$2 <= effort / 2 { print $2, $3 }' "$work/reached" | sort -k1,1n -k2,2 -u |
    cut -d' ' -f2 | for_each weaken_together
echo
echo "Of $(wc -l <"$work/rows") sites, $(grep -vc '| none |' "$work/rows") are caught in the first table," \
    "and $(sort -u "$work/backed" | wc -l) more in the second."
