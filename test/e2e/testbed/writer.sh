# Writes files of random bytes to /data: FILL_BYTES at once on an empty volume, then small ones for ever.
# Each is logged with the checksum of the bytes as they were sent, once it has been synced.
# Any error ends the script.
set -euo pipefail
shopt -s inherit_errexit
trap 'exit 0' TERM

count=0
write() {
	local path=$folder/$((++count)) sum
	sum=$(head -c "$1" /dev/urandom | tee "$path" | sha256sum)
	sync "$path" "$folder"
	echo "synced $path $1 ${sum%% *}"
}

folder=$(mktemp -d /data/run-XXXXXX)
sync /data
if [ ! -e /data/filled ]; then
	for ((left = FILL_BYTES; left > 0; left -= size)); do
		size=$((1 + RANDOM * 251))
		size=$((size < left ? size : left))
		write $size
	done
	touch /data/filled
fi
touch /tmp/ready

until [ -e /tmp/stop ]; do
	write $((1 + RANDOM * 2))
	sleep 0.3
done
sync --file-system /data
touch /tmp/stopped
sleep infinity &
wait
