package main

// managerBugs are planted in the rules that the simulator's manager shares with the operator's.
var managerBugs = []bug{
	{
		name:    "a manager that gives two engines the same epochs",
		file:    "internal/manager/policy/engine.go",
		old:     "least = max(v.ObservedEpoch, v.GrantedEpoch) + 1",
		planted: "least = v.ObservedEpoch + 1",
	},
	{
		name:    "a manager whose repair fences the running engine",
		file:    "internal/manager/policy/repair.go",
		old:     "order.MinEpoch = v.ObservedEpoch",
		planted: "order.MinEpoch = v.GrantedEpoch",
	},
	{
		name:    "a manager that deletes a former copy before the new one is whole",
		file:    "internal/manager/policy/retire.go",
		old:     "shard.State == health.Ready &&",
		planted: "shard.State != health.Offline &&",
	},
	{
		name:    "a manager that leaves two shards on the node that a disk was carried to",
		file:    "internal/manager/policy/neighbours.go",
		old:     "|| v.isSurplus(shard)",
		planted: "",
	},
	{
		name:    "a manager that never goes back to a former copy",
		file:    "internal/manager/policy/fallback.go",
		old:     "if old != nil && (",
		planted: "if false && (",
	},
}
