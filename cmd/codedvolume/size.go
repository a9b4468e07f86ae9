package main

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// byteSize is a flag that takes a count of bytes as people type it.
type byteSize int64

const unitLetters = "KMGTP"

var sizePattern = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) ?(?:([KMGTP])(I?))?B?$`)

// Set reads 10Gi and 10GiB as powers of 1024, and 10G and 10GB as powers of 1000, as
// Kubernetes does. Case does not matter, and a fraction of a byte counts as one.
func (s *byteSize) Set(text string) error {
	match := sizePattern.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if match == nil {
		return errors.New("not a size such as 512Mi, 1.5Gi or 10G")
	}
	size, _ := new(big.Rat).SetString(match[1])
	if match[2] != "" {
		base := big.NewRat(1000, 1)
		if match[3] != "" {
			base = big.NewRat(1024, 1)
		}
		for range strings.Index(unitLetters, match[2]) + 1 {
			size.Mul(size, base)
		}
	}
	bytes := new(big.Int).Quo(size.Num(), size.Denom())
	if !size.IsInt() {
		bytes.Add(bytes, big.NewInt(1))
	}
	if !bytes.IsInt64() {
		return errors.New("too large")
	}
	*s = byteSize(bytes.Int64())
	return nil
}

// String gives at most one decimal, in the largest binary unit that fits.
func (s byteSize) String() string {
	if s < 1024 {
		return strconv.FormatInt(int64(s), 10)
	}
	value, unit := float64(s)/1024, 0
	for value >= 1024 && unit < len(unitLetters)-1 {
		value, unit = value/1024, unit+1
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", value), ".0") + unitLetters[unit:unit+1] + "i"
}

func (byteSize) Type() string { return "size" }
