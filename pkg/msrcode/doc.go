// Package msrcode implements minimum storage regenerating (MSR) erasure codes.
//
// Like Reed–Solomon, a code turns k data shards into r parity shards, and any k
// of the n = k+r give back the rest. Unlike Reed–Solomon, which reads k shards
// to rebuild one, it rebuilds a shard from a projection of 1/r of each other
// shard: 2.5 shards in all for 4+2, and 4.67 for 12+3. No code with the same
// storage moves less.
//
// # Use
//
// Get a [Code] from [New], and size shards to a multiple of [Code.SubChunks].
//
//   - [Code.Encode] computes the parity shards. Data shards are stored as they are.
//   - [Code.Project] runs where each surviving shard is, and [Code.Repair] where
//     the one lost shard is rebuilt. [Code.ProjectionSubChunks] says which parts
//     a helper has to read.
//   - [Code.Reconstruct] rebuilds up to r shards from any k.
//   - [Code.PlanRead] reads a few bytes of a lost shard from a few bytes of others.
//
// The codes mend erasures and do not detect damage: wrong bytes in give wrong
// bytes out, so keep checksums.
//
// # Speed
//
// Each call runs on the calling goroutine, with GFNI, AVX-512, AVX2 or NEON
// where the processor has them. An operation is planned when first used; after
// that it does not allocate, except where Reconstruct has to make room for a
// shard. With AVX2 alone, on Linux, a plan becomes machine code in memory that
// the package maps; where the system forbids that, the plan is interpreted. The
// build tag purego leaves out all assembly and machine code.
//
// # Sources
//
// The codes are those of Raviv, Silberstein and Etzion, "Constructions of
// High-Rate Minimum Storage Regenerating Codes over Small Fields", over GF(256).
// The paper repairs only data shards cheaply. [Optimal] extends that to parity
// shards, by an idea of Li, Tang and Tian.
package msrcode
