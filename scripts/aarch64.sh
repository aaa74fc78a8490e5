#!/usr/bin/env bash
# Usage: aarch64.sh FOLDER PYTHON
# Makes FOLDER/python, an emulated aarch64 Python with this project's dependencies, with the apt of
# a Debian machine and the pip of PYTHON. Nothing is installed outside FOLDER.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
command -v apt-get > /dev/null || { echo "Emulating aarch64 needs Debian's apt-get." >&2; exit 1; }
mkdir -p "$1"/{lists/partial,cache/archives/partial}
folder=$(cd "$1" && pwd)
python=$2
rm -rf "$folder"/{python,root,qemu,site,cache/archives/*.deb}

# With a state of its own, apt believes that it serves an empty arm64 system.
host=$(dpkg --print-architecture)
: > "$folder/status"
apt() {
    apt-get -qq -o Dir::State::lists="$folder/lists" -o Dir::State::status="$folder/status" \
        -o Dir::Cache="$folder/cache" -o APT::Architecture=arm64 \
        -o APT::Architectures::=arm64 -o APT::Architectures::="$host" "$@"
}
apt update
apt --download-only --no-install-recommends install python3 libstdc++6 libgomp1
for package in "$folder"/cache/archives/*.deb; do dpkg -x "$package" "$folder/root"; done
(cd "$folder" && apt download "qemu-user-static:$host" && dpkg -x qemu*.deb qemu && rm qemu*.deb)

interpreter=$(readlink "$folder/root/usr/bin/python3")
glibc=$(dpkg-deb --field "$folder"/cache/archives/libc6_*.deb Version | sed -E 's/^2\.([0-9]+).*/\1/')
platforms=(--platform manylinux2014_aarch64)
for minor in $(seq 17 "$glibc"); do platforms+=(--platform "manylinux_2_${minor}_aarch64"); done
"$python" -m pip install --quiet --no-compile --target "$folder/site" --only-binary :all: \
    --python-version "${interpreter#python}" "${platforms[@]}" "$project[test-short]"
# The tests are to see the source as it is now.
rm -r "$folder/site/jostle"
# Bytecode suits any processor, and the emulator would be slow to make it.
"$python" -m compileall -qq "$folder/site" "$folder/root/usr/lib/$interpreter" || true

# By -0 this script is `sys.executable`, so that workers can be spawned.
cat > "$folder/python" << END
#!/bin/sh
export PYTHONHOME="$folder/root/usr" PYTHONPATH="$project/src:$folder/site"
export JOSTLE_CACHE_DIR="\${JOSTLE_CACHE_DIR:-$folder/kernels}"
exec "$folder/qemu/usr/bin/qemu-aarch64-static" -cpu neoverse-n1 -L "$folder/root" \\
    -0 "$folder/python" "$folder/root/usr/bin/$interpreter" "\$@"
END
chmod +x "$folder/python"
