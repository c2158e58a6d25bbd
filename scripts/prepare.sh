# shellcheck shell=bash
# Shared by scripts/run and scripts/test: gets what the build needs, or says exactly what is missing.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${CARPORT_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/carport}
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

fail() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

has() { command -v "$1" >/dev/null; }

has_compiler() { echo '#include <span>' | "${CXX:-c++}" -std=c++20 -x c++ -fsyntax-only - 2>/dev/null; }

has_chromium() { has chromium || has chromium-browser; }

has_chromedriver() { has chromedriver; }

has_libclang() {
  local dir
  for dir in ${LIBCLANG_PATH:+"$LIBCLANG_PATH"} /usr/lib/llvm*/lib* /usr/lib64 /usr/lib /usr/local/lib \
    "$(xcode-select -p 2>/dev/null)"/{usr/lib,Toolchains/*/usr/lib}; do
    if [ -e "$dir/libclang.so" ] || [ -e "$dir/libclang.dylib" ]; then return; fi
  done
  return 1
}

has_python() { python3 -c 'import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; }

has_fault_tools() { has ip && has nft && has strace && has unshare && has mount; }
has_openssl() { has openssl; }
has_rclone() { has rclone; }
has_restic() { has restic; }

describe() {
  case $1 in
    chromium | chromedriver) echo "$1" ;;
    compiler) echo "a C++20 compiler" ;;
    libclang) echo "libclang (set LIBCLANG_PATH if it is in an unusual place)" ;;
    python) echo "Python 3.10 or later with venv" ;;
    fault_tools) echo "ip, nft, strace, unshare and mount" ;;
    *) echo "$1" ;;
  esac
}

package_of() {
  case $1:$2 in
    *:chromium | zypper:chromedriver | pacman:chromedriver) echo chromium ;;
    apt-get:chromedriver) echo chromium-driver ;;
    dnf:chromedriver) echo chromedriver ;;
    apt-get:compiler) echo g++ ;;
    apt-get:libclang) echo libclang-dev ;;
    apt-get:python) echo python3-venv ;;
    dnf:compiler | zypper:compiler) echo gcc-c++ ;;
    dnf:libclang | zypper:libclang) echo clang-devel ;;
    dnf:python | zypper:python) echo python3 ;;
    pacman:compiler) echo gcc ;;
    pacman:libclang) echo clang ;;
    pacman:python) echo python ;;
    apt-get:fault_tools) echo iproute2 nftables strace util-linux mount ;;
    dnf:fault_tools) echo iproute nftables strace util-linux ;;
    zypper:fault_tools | pacman:fault_tools) echo iproute2 nftables strace util-linux ;;
    *) echo "$2" ;;
  esac
}

# Usage: require compiler|libclang|python|fault_tools|openssl|rclone|restic...
require() {
  local need manager missing=() packages=() install=() sudo=()
  for need in "$@"; do "has_$need" || missing+=("$need"); done
  [ ${#missing[@]} -gt 0 ] || return 0
  for need in "${missing[@]}"; do echo "Missing: $(describe "$need")" >&2; done

  for manager in apt-get dnf zypper pacman ''; do has "$manager" && break; done
  case $manager in
    apt-get) install=(env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends) ;;
    dnf | zypper) install=("$manager" install -y) ;;
    pacman) install=(pacman -S --needed --noconfirm) ;;
    *) fail "install what is missing and run this again (on macOS: xcode-select --install, brew install python)" ;;
  esac
  read -ra packages < <(for need in "${missing[@]}"; do package_of "$manager" "$need"; done | xargs)

  if [ "$(id -u)" != 0 ]; then
    # Without a terminal, sudo is of use only if it asks for no password.
    if has sudo && { [ -t 0 ] || sudo -n true 2>/dev/null; }; then
      sudo=(sudo)
    else
      fail "run this as root, then try again: ${install[*]} ${packages[*]}"
    fi
  fi
  echo "Installing ${packages[*]}" >&2
  # One unreachable package source need not stop the installation, which has its own check.
  if [ "$manager" = apt-get ]; then "${sudo[@]}" apt-get update >&2 || true; fi
  "${sudo[@]}" "${install[@]}" "${packages[@]}" >&2 || fail "could not install ${packages[*]}"
  for need in "${missing[@]}"; do
    "has_$need" || fail "after installing ${packages[*]}, this machine still lacks $(describe "$need")"
  done
}

require_rust() {
  local wanted found
  wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$root/Cargo.toml")
  has cargo || fail "Rust $wanted or later is needed: see https://rustup.rs"
  found=$(rustc --version | cut -d' ' -f2)
  printf '%s\n' "$wanted" "$found" | sort -C -V || fail "Rust $wanted or later is needed, not $found: run 'rustup update'"
}

# Points cargo at the one RocksDB build that every profile and clone shares.
use_cached_rocksdb() {
  [ -z "${ROCKSDB_LIB_DIR:-}" ] || return 0
  ROCKSDB_LIB_DIR=$("$root/scripts/rocksdb")
  export ROCKSDB_LIB_DIR ROCKSDB_STATIC=1
}

# Runs the Rust tests that the arguments select. The hot crates are optimised, which the simulation needs.
rust_tests() {
  local package optimised=()
  for package in carport bytes futures-util parking_lot postcard tokio; do
    optimised+=(--config "profile.dev.package.$package.opt-level=2")
  done
  # With no incremental state to gain from, more units only compile more copies of each async function.
  [ "${CARGO_INCREMENTAL:-}" != 0 ] || optimised+=(--config profile.dev.package.carport.codegen-units=1)
  cargo test --locked --quiet --lib "${optimised[@]}" -- "$@"
}

# Builds the release binary, and names it in CARPORT_BIN.
build_release() {
  local target
  (cd "$root" && cargo build --release --locked)
  target=$(cd "$root" && cargo metadata --no-deps --format-version 1 | grep -o '"target_directory":"[^"]*' | cut -d'"' -f4)
  export CARPORT_BIN=$target/release/carport
}

# Puts the tests' Python tools on PATH. They are kept outside the checkout, by the list that they came from.
# Usage: use_cached_venv [MORE_REQUIREMENTS_FILE]
use_cached_venv() {
  local venv
  venv=$cache/venv-$({ python3 -VV && cat "$root/tests/requirements.txt" "$@"; } | cksum | cut -d' ' -f1)
  if [ ! -f "$venv/complete" ] || [ ! -x "$venv/bin/python" ]; then
    python3 -m venv --clear "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -r "$root/tests/requirements.txt" ${1:+-r "$1"}
    touch "$venv/complete"
  fi
  PATH=$venv/bin:$PATH
}
