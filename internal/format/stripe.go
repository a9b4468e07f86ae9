package format

import "github.com/codedvolume/codedvolume/pkg/msrcode"

// ShardBytes returns the length of each shard of a payload. Sub-chunks are padded to whole blocks where
// that costs under a sixty-fourth.
func ShardBytes(code *msrcode.Code, payloadBytes int) int {
	subChunks := code.Params().K * code.SubChunks()
	length := (payloadBytes + subChunks - 1) / subChunks
	if aligned := int(Blocks(uint32(length))) * BlockBytes; aligned-length <= length/64 {
		length = aligned
	}
	return length * code.SubChunks()
}

// EncodeStripe cuts a buffer that starts with a padded payload into k+r shards, and fills in the parity.
func EncodeStripe(code *msrcode.Code, buffer []byte, shardBytes int) ([][]byte, error) {
	shards := make([][]byte, code.Params().K+code.Params().R)
	for shard := range shards {
		shards[shard] = buffer[shard*shardBytes:][:shardBytes:shardBytes]
	}
	if shardBytes == 0 {
		return shards, nil
	}
	return shards, code.Encode(shards)
}

// Records returns each shard of a stripe as it is stored at an offset of a segment. acked is how much
// of that segment the whole write set has synced.
func Records(volume VolumeID, id SegmentID, offset, acked uint32, m Manifest, shards [][]byte) []Record {
	seed := RecordSeed(volume, id, offset)
	sums := make([][]byte, len(shards))
	for shard, data := range shards {
		sums[shard] = seed.Checksums(shard, data)
	}
	header := EncodeHeader(seed, offset, uint32(len(shards[0])), acked, sums, EncodeManifest(m))
	records := make([]Record, len(shards))
	for shard, data := range shards {
		records[shard] = Record{Header: header, Checksums: sums[shard], Data: data}
	}
	return records
}
