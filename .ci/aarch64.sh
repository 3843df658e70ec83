#!/usr/bin/env bash
# Usage: aarch64.sh FOLDER [REQUIREMENT...]
# Unpacks Debian's Python for AArch64 in FOLDER, with the requirements, and writes FOLDER/python, which runs it
# under qemu-user. The packages and the architectures of this machine stay as they are.
set -euo pipefail
root=$1
shift
mkdir -p "$root"/apt/{lists,archives}/partial
touch "$root/apt/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)"
  -o Dir::State="$root/apt" -o Dir::State::status="$root/apt/status" -o Dir::Cache="$root/apt")
"${apt[@]}" update
"${apt[@]}" install --yes --download-only --no-install-recommends python3 libpython3-dev libstdc++6
for package in "$root"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
# The loader's link may be absolute, and would then lead out of the folder.
mkdir -p "$root/lib"
ln -sf "$(find "$root" -type f -name ld-linux-aarch64.so.1)" "$root/lib/"

version=$(readlink "$root/usr/bin/python3")
pip install -q --target "$root/site" --python-version "${version#python}" --only-binary :all: \
  --platform=manylinux{2014,_2_27,_2_28}_aarch64 "$@"

# The Cortex-A72 has no SVE, which is slow to emulate.
cat >"$root/python" <<END
#!/bin/sh
PYTHONPATH="$root/site" exec qemu-aarch64 -cpu cortex-a72 -L "$root" "$root/usr/bin/python3" "\$@"
END
chmod +x "$root/python"
