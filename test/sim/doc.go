// Package sim runs the real engine and agents over a simulated disk, network and clock, injects faults,
// and checks every read against a record of what was written and flushed. It consists of tests.
//
//	go test ./test/sim                                         200 seeds
//	go test ./test/sim -run Seeds -v -timeout 0 -seeds 20000   the soak; -first says where to start
//	go test ./test/sim -run Seeds -v -seed 17                  one seed, with its faults and logs
//	go test ./test/sim -run Seeds -v -seed 17 -io              the same, with every message and disk operation
//	go test ./test/sim -run Seeds -v -stride 7                 only seeds that change the code; 3 for those with a holder
//	go run ./test/sim/planted                                  how many seeds catch each planted bug
//
// # Replay
//
// A run is a [testing/synctest] bubble on one processor. Each delay and each chance is a hash of the
// seed, the virtual time and the event, so events fall on distinct nanoseconds and none depends on the
// order in which goroutines drew numbers. Go's scheduler takes no seed: where two goroutines of one
// process are woken by one event and the first is preempted, a run can take another course.
//
// # Limits
//
// Crashes, partitions, stalls and failed I/O come in any number. Wipes, old copies and flipped bits stay
// within the promise: at most r shards lost, where one that is not whole counts as lost. A disk restored
// from an old copy cannot be told from one that never got the last write, so until it has caught up,
// shards that are out of reach count as lost too. During a change of code that holds for each log. When
// the manager's records are restored, a shard that has moved since the backup counts as lost.
package sim
