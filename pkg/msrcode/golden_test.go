package msrcode_test

import (
	"crypto/sha256"
	"crypto/sha3"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// These digests pin the bytes on disk. They must never change.
func TestCheckValues(t *testing.T) {
	for _, want := range []struct {
		construction msrcode.Construction
		k, r         int
		parityRepair msrcode.ParityRepair
		subChunks    int
		digest       string
	}{
		{msrcode.AccessOptimal, 4, 2, msrcode.Decode, 4, "a3af0b2725cbd3a9"},
		{msrcode.AccessOptimal, 4, 2, msrcode.Optimal, 8, "4c2a0761a863a7a5"},
		{msrcode.AccessOptimal, 5, 2, msrcode.Decode, 8, "74c514644085f92a"},
		{msrcode.AccessOptimal, 5, 2, msrcode.Optimal, 16, "abf67a6d22c5668b"},
		{msrcode.AccessOptimal, 6, 3, msrcode.Decode, 9, "082864fd80a5cd57"},
		{msrcode.AccessOptimal, 6, 3, msrcode.Optimal, 27, "970b13467dcf23f1"},
		{msrcode.Long, 8, 3, msrcode.Decode, 9, "d38b5faab096c316"},
		{msrcode.Long, 8, 3, msrcode.Optimal, 27, "6e58f066c331ee5c"},
	} {
		p := msrcode.Params{K: want.k, R: want.r, Construction: want.construction, ParityRepair: want.parityRepair}
		code, err := msrcode.New(p)
		if err != nil {
			t.Fatal(err)
		}
		if got := code.SubChunks(); got != want.subChunks {
			t.Fatalf("%v has %d sub-chunks, want %d", p, got, want.subChunks)
		}
		shards := make([][]byte, p.K+p.R)
		for i := range shards {
			shards[i] = sha3.SumSHAKE128([]byte{byte(i)}, 64*want.subChunks)
		}
		if err := code.Encode(shards); err != nil {
			t.Fatal(err)
		}
		sum := sha256.Sum256(slices.Concat(shards[p.K:]...))
		if got := hex.EncodeToString(sum[:8]); got != want.digest {
			t.Errorf("%v has parity digest %s, want %s", p, got, want.digest)
		}
	}
}
