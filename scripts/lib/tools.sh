# shellcheck shell=bash
# Sourced from the project's root. Each function installs what is missing.

fail() {
  echo "error: $*" >&2
  exit 1
}

need() {
  command -v "$1" >/dev/null || fail "$1 is not on PATH. Install $2, then run this again."
}

step() {
  printf '\n== %s\n' "$*"
}

# Foundry, solc, OpenZeppelin, the openai package and the JavaScript linters.
node_tools() {
  need npm "Node.js 20.19 or later"
  if ! cmp -s package-lock.json node_modules/.installed-from; then
    npm ci --ignore-scripts --no-audit --no-fund
    cp package-lock.json node_modules/.installed-from
  fi
  # The lint rules and the committed bytecode depend on the version, so the pinned tools come first.
  export PATH="$PWD/node_modules/.bin:$PATH"
}

# ruff, mypy and shellcheck.
python_tools() {
  need python3 "Python 3.10 or later"
  if ! cmp -s scripts/lib/requirements.txt .tools/python/.installed-from; then
    rm -rf .tools/python
    python3 -m pip install --quiet --target .tools/python --requirement scripts/lib/requirements.txt
    cp scripts/lib/requirements.txt .tools/python/.installed-from
  fi
  export PATH="$PWD/.tools/python/bin:$PATH"
}

# Runs a cargo command for wasm32. Without rustup's target, Debian's compiler builds std for it.
wasm_cargo() {
  local target=wasm32-unknown-unknown sysroot
  sysroot=$(rustc --print sysroot)
  if [ -d "$sysroot/lib/rustlib/$target" ] || { ! debian_rust && rustup target add "$target"; }; then
    cargo "$@" --target "$target"
    return
  fi
  if ! debian_rust; then
    if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
      fail "cannot get Rust's $target target. Add it with rustup, or install Debian's rustc-web, cargo-web and rust-web-src."
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y rustc-web cargo-web rust-web-src >/dev/null
  fi
  RUSTC_BOOTSTRAP=1 RUSTC=/usr/bin/rustc CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-target}/build-std" \
    CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER="$sysroot/lib/rustlib/$(rustc --print host-tuple)/bin/rust-lld" \
    /usr/bin/cargo "$@" --target "$target" -Zbuild-std=std,panic_abort
}

debian_rust() {
  [ "$(dpkg-query -W -f '${db:Status-Abbrev}' rustc-web cargo-web rust-web-src 2>/dev/null)" = "ii ii ii " ]
}
