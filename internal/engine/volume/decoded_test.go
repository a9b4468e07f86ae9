package volume_test

import (
	"bytes"
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

func TestADegradedSequentialReaderSeesNewWrites(t *testing.T) {
	f := newFixture(t, fourTwo, 24<<20, volume.Tuning{})
	v := f.attach()
	f.write(v, 0, len(f.want))
	f.must(v.Flush(f.ctx))
	f.stop(1)
	for round := range 3 {
		var readers sync.WaitGroup
		for range 4 {
			readers.Go(func() {
				got := make([]byte, 512<<10)
				for at := 0; at < len(f.want); at += len(got) {
					if err := v.ReadAt(f.ctx, got, int64(at)); err != nil || !bytes.Equal(got, f.want[at:][:len(got)]) {
						t.Errorf("round %d misread at %d: %v", round, at, err)
					}
				}
			})
		}
		readers.Wait()
		f.write(v, (21<<20)+round*block, 1<<20)
		f.must(v.Flush(f.ctx))
		f.verifyRange(v, 20<<20, 4<<20)
	}
}

// countedStream counts the data that reads receive.
type countedStream struct {
	grpc.ClientStream
	bytes *atomic.Int64
}

func (s countedStream) RecvMsg(m any) error {
	err := s.ClientStream.RecvMsg(m)
	if response, ok := m.(*agentpb.ReadResponse); ok {
		s.bytes.Add(int64(len(response.GetData())))
	}
	return err
}

func TestADegradedSequentialReaderFetchesLittleTwice(t *testing.T) {
	const size = 128 << 20
	// With a data shard of four missing, whole records cost 1.125 and single pieces 1.875.
	for name, test := range map[string]struct {
		code                      msrcode.Params
		pieceBytes, shuffledBytes int
		overwrites                int
		most                      float64
	}{
		"written nearly in order":      {fourTwo, 1 << 20, 16 << 20, 0, 1.2},
		"written in no order":          {fourTwo, 128 << 10, size, 0, 2.8},
		"a block in each record moved": {fourTwo, size, size, 32, 1.2},
		"reads straddle records":       {msrcode.Params{K: 6, R: 3}, size, size, 0, 1.2},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, test.code, size, volume.Tuning{})
			var fetched atomic.Int64
			config := f.config()
			config.DialOptions = append(config.DialOptions, grpc.WithStreamInterceptor(
				func(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
					stream, err := open(ctx, desc, conn, method, options...)
					return countedStream{stream, &fetched}, err
				}))
			v := f.attachWith(config)
			for start := 0; start < size; start += test.shuffledBytes {
				for _, piece := range rand.New(f.random).Perm(test.shuffledBytes / test.pieceBytes) {
					f.write(v, start+piece*test.pieceBytes, test.pieceBytes)
				}
			}
			for i := range test.overwrites {
				f.write(v, i*(size/test.overwrites)+5*block, block)
			}
			f.must(v.Flush(f.ctx))
			f.stop(1)
			fetched.Store(0)
			for _, length := range []int{512 << 10, 1 << 20} {
				for offset := 0; offset < size; offset += length {
					f.verifyRange(v, offset, length)
				}
			}
			got := float64(fetched.Load()) / (2 * size)
			if t.Logf("each byte read took %.2f", got); got < 1 || got > test.most {
				t.Errorf("want from 1 to %.1f", test.most)
			}
		})
	}
}
