package main

// managerBugs are planted in the rules that the simulator's manager shares with the operator's.
var managerBugs = []bug{
	{
		"a manager that gives two engines the same epochs",
		"internal/manager/policy/engine.go",
		"least = max(v.ObservedEpoch, v.GrantedEpoch) + 1",
		"least = v.ObservedEpoch + 1",
	},
	{
		"a manager whose repair fences the running engine",
		"internal/manager/policy/repair.go",
		"order.MinEpoch = v.ObservedEpoch",
		"order.MinEpoch = v.GrantedEpoch",
	},
	{
		"a manager that deletes a former copy before the new one is whole",
		"internal/manager/policy/retire.go",
		"shard.State == health.Ready {",
		"shard.State != health.Offline {",
	},
	{
		"a manager that never goes back to a former copy",
		"internal/manager/policy/fallback.go",
		"if old != nil && (",
		"if false && (",
	},
}
