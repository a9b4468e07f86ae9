// Package circuit turns linear combinations over GF(256) into straight-line
// code with few operations, for processors that multiply by table look-up.
package circuit

// Value names the result of a gate. The zero Value is none.
type Value int32

// Op is what a gate does.
type Op uint8

// The operations. A stream is a place in memory, which the caller numbers.
const (
	Load     Op = iota // Out is Stream
	Store              // Stream becomes A
	Zero               // Out is 0
	Add                // Out is A + B
	Double             // Out is 2·A
	Multiply           // see Multiple
)

// Gate is one operation.
type Gate struct {
	Op        Op
	Out, A, B Value
	Stream    int
	Multiples []Multiple
}

// Multiple is one result of a Multiply gate: Out is Factor·A, plus Plus if
// there is one. The multiples of a gate share the splitting of A's bytes.
type Multiple struct {
	Factor    byte
	Out, Plus Value
}

// Circuit is a list of gates, each after those whose results it reads.
type Circuit struct {
	Gates []Gate
	// Last is the highest Value in use.
	Last Value
}

// Costs in vector instructions.
const (
	doubleCost = 3
	splitCost  = 3 // into half bytes
	lookUpCost = 3 // both halves, and their sum
	streamCost = 2 // a cache miss cannot be hidden entirely
)

// Cost estimates the circuit's time, in vector instructions.
func (c *Circuit) Cost() int {
	total := 0
	for _, g := range c.Gates {
		switch g.Op {
		case Load, Store:
			total += streamCost
		case Zero, Add:
			total++
		case Double:
			total += doubleCost
		case Multiply:
			total += splitCost
			for _, m := range g.Multiples {
				total += lookUpCost + int(min(m.Plus, 1))
			}
		}
	}
	return total
}

// Load returns the value of a stream.
func (c *Circuit) Load(stream int) Value { return c.emit(Gate{Op: Load, Stream: stream}) }

// Store writes v to a stream.
func (c *Circuit) Store(stream int, v Value) {
	c.Gates = append(c.Gates, Gate{Op: Store, A: v, Stream: stream})
}

func (c *Circuit) newValue() Value {
	c.Last++
	return c.Last
}

func (c *Circuit) emit(g Gate) Value {
	g.Out = c.newValue()
	c.Gates = append(c.Gates, g)
	return g.Out
}

// add returns sum + v, where sum may be none.
func (c *Circuit) add(sum, v Value) Value {
	if sum == 0 {
		return v
	}
	return c.emit(Gate{Op: Add, A: sum, B: v})
}
