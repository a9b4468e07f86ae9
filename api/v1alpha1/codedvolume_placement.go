package v1alpha1

// ConditionMisplaced is true while a shard shares a node with another, is outside the volume's selectors, or is one too
// many for its failure domain. Its reason is SharedNode, Selector or Spread, and its message says what the shard
// waits for. A volume has it only meanwhile.
const ConditionMisplaced = "Misplaced"
