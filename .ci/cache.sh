# shellcheck shell=bash
# Sourced by the scripts beside it, from the top of the checkout. Sets `cache` to a folder outside the checkout, and
# has Cargo build there, so that a fresh clone need not build every dependency again. Deleting it only costs time.

cache=${MATCHPOINT_CI_CACHE:-${XDG_CACHE_HOME:-${HOME:-$PWD/target}/.cache}/matchpoint-ci}
if ! mkdir -p "$cache" || [[ ! -w $cache ]]; then
  echo "cannot write to $cache, so this run keeps its files in target/ci" >&2
  cache=target/ci
  mkdir -p "$cache"
fi
cache=$(realpath "$cache")

# Two runs would replace each other's binaries in the middle of their tests. `flock` holds the lock for this run, so
# a process that a test leaves behind cannot keep it.
if [[ ${MATCHPOINT_CI_LOCKED:-} != "$cache" ]]; then
  flock --nonblock "$cache/lock" true || echo "waiting up to two hours for another run that uses $cache" >&2
  MATCHPOINT_CI_LOCKED=$cache exec flock --close --wait 7200 "$cache/lock" bash ".ci/$(basename "$0")" "$@"
fi

export CARGO_TARGET_DIR=$cache/target
# A run builds once, so incremental builds would only slow it.
export CARGO_INCREMENTAL=0

# Cargo never deletes what it built for an older compiler or an older dependency.
max_target_gib=20
if [[ -d $CARGO_TARGET_DIR ]] && (($(du -s --block-size=1G "$CARGO_TARGET_DIR" | cut -f1) > max_target_gib)); then
  rm -rf "$CARGO_TARGET_DIR"
fi

# Cargo judges our own crates by the times of their files, so it can take an earlier run's build for this code's, and
# the checks would pass on the wrong code. Another checkout's build is deleted, because its paths are compiled in.
if [[ $(cat "$cache/checkout" 2>/dev/null) != "$PWD" ]]; then
  if [[ -d $CARGO_TARGET_DIR ]]; then
    cargo clean --quiet --locked --workspace
    cargo clean --quiet --locked --workspace --manifest-path ops/engines/Cargo.toml
  fi
  echo "$PWD" >"$cache/checkout"
  rm -f "$cache/sources"
fi
# In the same checkout, each file whose contents have changed since the last run gets the present time.
find . \( -name target -o -name .git -o -name matchpoint-data \) -prune -o -type f -print0 |
  xargs -0 sha256sum --zero | LC_ALL=C sort -z >"$cache/sources.new"
if [[ -f $cache/sources ]]; then
  LC_ALL=C comm -z -13 "$cache/sources" "$cache/sources.new" | cut -z -c67- | xargs -0 -r touch -c
fi
mv "$cache/sources.new" "$cache/sources"
