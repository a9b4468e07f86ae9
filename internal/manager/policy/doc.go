// Package policy holds the manager's decisions. It does no I/O, reads no clock and knows nothing of
// Kubernetes: the caller passes in what it has seen and the time, and gets back what to do. The
// reconcilers, the simulator and the command line all run this same code.
//
// A caller takes these steps after each poll of the agents:
//
//  1. [NewCluster] joins the nodes, the agents' answers and the volumes' records. It decides what
//     concerns many volumes, which is who may rebuild a shard now, and where.
//  2. [Cluster.Review] gives one volume's next record.
//  3. The caller leaves a tombstone on each disk in [Review.Retired], and then stores the record.
//  4. Only then does it send what [Cluster.OrderRepairs] returns, and free the shards that
//     [Cluster.JudgeTombstone] gives up.
//
// That order lets a manager die at any point: no shard is ever on a disk that no record names.
//
// A volume has a record for each of its logs, and all go to NewCluster. Before step 2, [Cluster.FollowSuccession]
// and [Cluster.PlanChange] decide which logs those are. The tombstones that they return are left in step 3, and a
// new log's shards are made, and its engine ordered, in step 4.
//
// A shard that is whole moves by a [Transfer], which copies first. In step 4 the caller sends what [Cluster.OrderTransfer]
// returns, and frees the [Cluster.ForgottenCopies].
//
// Engines, failover, drains and taking back a copy each have a file, with inputs of their own.
package policy
