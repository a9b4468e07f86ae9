package msrcode_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// encoded returns a 4+2 code and its six shards, of 16 bytes each.
func encoded() (*msrcode.Code, [][]byte) {
	code, err := msrcode.New(msrcode.Params{K: 4, R: 2})
	if err != nil {
		log.Fatal(err)
	}
	shards := [][]byte{
		[]byte("Any four shards "), []byte("give back all of"), []byte(" the data, and a"), []byte(" repair is cheap"),
		make([]byte, 16), make([]byte, 16),
	}
	if err := code.Encode(shards); err != nil {
		log.Fatal(err)
	}
	return code, shards
}

// Split a message into shards, lose two, and get it back.
func Example() {
	const k, r = 4, 2
	code, err := msrcode.New(msrcode.Params{K: k, R: r})
	if err != nil {
		log.Fatal(err)
	}
	message := []byte("Any four of the six shards give this back.")

	// A shard is a whole number of sub-chunks, so pad with zeros.
	unit := k * code.SubChunks()
	size := (len(message) + unit - 1) / unit * code.SubChunks()
	buffer := make([]byte, (k+r)*size)
	copy(buffer, message)
	shards := make([][]byte, k+r)
	for i := range shards {
		shards[i] = buffer[i*size : (i+1)*size]
	}
	if err := code.Encode(shards); err != nil {
		log.Fatal(err)
	}

	shards[0], shards[2] = nil, nil
	if err := code.Reconstruct(shards); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", bytes.Join(shards[:k], nil)[:len(message)])
	// Output: Any four of the six shards give this back.
}

// Rebuild one shard from half of each of the others.
func ExampleCode_Repair() {
	code, shards := encoded()
	const lost = 1

	// Each helper projects its own shard, and sends the result.
	projections, sent := make([][]byte, len(shards)), 0
	for i, shard := range shards {
		if i == lost {
			continue
		}
		projections[i] = make([]byte, len(shard)/code.Params().R)
		if err := code.Project(lost, shard, projections[i]); err != nil {
			log.Fatal(err)
		}
		sent += len(projections[i])
	}

	rebuilt := make([]byte, 16)
	if err := code.Repair(lost, projections, rebuilt); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%q from %d bytes, where Reed-Solomon needs %d\n", rebuilt, sent, 4*len(rebuilt))
	// Output: "give back all of" from 40 bytes, where Reed-Solomon needs 64
}

func ExampleCode_ProjectionSubChunks() {
	code, shards := encoded()
	for lost := range shards {
		fmt.Println(lost, code.ProjectionSubChunks(lost))
	}
	// Output:
	// 0 [0 1 4 5]
	// 1 [2 3 6 7]
	// 2 [0 2 4 6]
	// 3 [1 3 5 7]
	// 4 [0 1 2 3]
	// 5 [4 5 6 7]
}

// Read one sub-chunk of a lost shard without rebuilding the rest.
func ExampleCode_PlanRead() {
	code, shards := encoded()
	width := len(shards[0]) / code.SubChunks()

	available := []bool{true, false, true, true, true, true}
	plan, err := code.PlanRead(msrcode.SubChunk{Shard: 1, Index: 0}, available)
	if err != nil {
		log.Fatal(err)
	}
	var sources [][]byte
	for _, source := range plan.Sources() {
		sources = append(sources, shards[source.Shard][source.Index*width:][:width])
	}
	out := make([]byte, width)
	if err := plan.Decode(sources, out); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%q from %v\n", out, plan.Sources())
	// Output: "gi" from [{0 0} {2 0} {3 0} {4 0}]
}
